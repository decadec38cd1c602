package queue

import (
	"sync"
	"sync/atomic"
)

// maxIdleWorkers wait for a next task. Any more end with the one they had.
const maxIdleWorkers = 64

// crew runs each task at once, on a goroutine that has run an earlier one if such
// is free. A new goroutine would grow its stack several times in every delivery.
type crew struct {
	tasks   chan func()
	idle    atomic.Int32
	workers sync.WaitGroup
}

func newCrew() *crew { return &crew{tasks: make(chan func())} }

func (c *crew) run(task func()) {
	select {
	case c.tasks <- task:
	default:
		c.workers.Go(func() {
			for ; task != nil; task = c.next() {
				task()
			}
		})
	}
}

// next returns nil to a worker that is to end.
func (c *crew) next() func() {
	defer c.idle.Add(-1)
	if c.idle.Add(1) > maxIdleWorkers {
		return nil
	}
	return <-c.tasks
}

// finish waits for the tasks under way. No other may follow.
func (c *crew) finish() {
	close(c.tasks)
	c.workers.Wait()
}
