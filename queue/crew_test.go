package queue

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestCrew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const tasks = 3 * maxIdleWorkers
		c := newCrew()
		var started, ended atomic.Int32
		block := func(count int) (release chan struct{}) {
			release = make(chan struct{})
			for range count {
				c.run(func() {
					started.Add(1)
					<-release
					ended.Add(1)
				})
			}
			synctest.Wait()
			return release
		}

		release := block(tasks)
		if started.Load() != tasks {
			t.Fatalf("%d of %d tasks started while none had ended", started.Load(), tasks)
		}
		close(release)
		synctest.Wait()
		if idle := c.idle.Load(); idle != maxIdleWorkers {
			t.Errorf("%d workers wait, want %d", idle, maxIdleWorkers)
		}

		release = block(10)
		if idle := c.idle.Load(); idle != maxIdleWorkers-10 {
			t.Errorf("%d workers wait, so the new tasks did not go to ten of them", idle)
		}
		go close(release)
		c.finish()
		if ended.Load() != tasks+10 {
			t.Errorf("finish returned after %d of %d tasks", ended.Load(), tasks+10)
		}
	})
}
