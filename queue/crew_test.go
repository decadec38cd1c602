package queue

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestCrew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCrew()
		var started, ended atomic.Int32
		release := make(chan struct{})
		task := func() {
			started.Add(1)
			<-release
			ended.Add(1)
		}
		aWorkerWaits := func() bool {
			synctest.Wait()
			select {
			case c.tasks <- func() {}:
				return true
			default:
				return false
			}
		}

		for range 100 {
			c.run(task)
		}
		if synctest.Wait(); started.Load() != 100 {
			t.Fatalf("%d of 100 tasks started while none had ended", started.Load())
		}
		time.Sleep(2 * workerPatience)
		close(release)
		if !aWorkerWaits() {
			t.Error("no worker stayed for a next task")
		}
		time.Sleep(2 * workerPatience)
		if aWorkerWaits() {
			t.Error("an idle worker stayed for good")
		}

		c.run(func() { time.Sleep(time.Hour); task() })
		if c.finish(); ended.Load() != 101 {
			t.Errorf("finish returned after %d of 101 tasks", ended.Load())
		}
	})
}
