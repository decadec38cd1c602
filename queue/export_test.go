package queue

// KnowFewLanes lets a test overflow the scheduler's memory with little mail.
func (q *Queue) KnowFewLanes(lanes int) { q.laneLimit = lanes }
