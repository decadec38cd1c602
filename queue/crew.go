package queue

import (
	"sync"
	"time"
)

// workerPatience is how long a worker waits for a next task before it ends.
const workerPatience = 200 * time.Millisecond

// crew runs each task at once, on a goroutine that has run an earlier one if such
// is free. A new goroutine would grow its stack several times in every delivery.
type crew struct {
	tasks   chan func()
	workers sync.WaitGroup
}

func newCrew() *crew { return &crew{tasks: make(chan func())} }

func (c *crew) run(task func()) {
	select {
	case c.tasks <- task:
	default:
		c.workers.Go(func() { c.work(task) })
	}
}

func (c *crew) work(task func()) {
	idle := time.NewTimer(workerPatience)
	defer idle.Stop()
	for task != nil {
		task()
		idle.Reset(workerPatience)
		select {
		case task = <-c.tasks:
		case <-idle.C:
			return
		}
	}
}

// finish waits for the tasks under way. No other may follow.
func (c *crew) finish() {
	close(c.tasks)
	c.workers.Wait()
}
