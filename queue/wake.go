package queue

import (
	"context"
	"sync"
)

// wakeList holds the destinations that are yet to be woken in the Store, and the
// deferrals that are on their way to it, which that waking would miss.
type wakeList struct {
	mu        sync.Mutex
	pending   map[string]bool
	recording map[*deferral]bool
	bell      chan struct{}
}

type deferral struct {
	destination string
	woken       bool
}

func newWakeList() *wakeList {
	return &wakeList{pending: map[string]bool{}, recording: map[*deferral]bool{}, bell: make(chan struct{}, 1)}
}

func (w *wakeList) add(destination string) {
	w.mu.Lock()
	for d := range w.recording {
		d.woken = d.woken || d.destination == destination
	}
	w.mu.Unlock()
	w.repeat(destination)
}

// repeat marks no deferral, or two could keep waking each other.
func (w *wakeList) repeat(destination string) {
	w.mu.Lock()
	w.pending[destination] = true
	w.mu.Unlock()
	ring(w.bell)
}

func (w *wakeList) take() (destinations map[string]bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	destinations, w.pending = w.pending, map[string]bool{}
	return destinations
}

// wokenDuring reports whether the destination was woken while record ran.
func (w *wakeList) wokenDuring(destination string, record func()) bool {
	d := &deferral{destination: destination}
	w.mu.Lock()
	w.recording[d] = true
	w.mu.Unlock()
	record()
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.recording, d)
	return d.woken
}

func (q *Queue) wakeDestinations(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-q.wakes.bell:
		}
		for destination := range q.wakes.take() {
			if err := q.store.Wake(ctx, destination); err != nil && ctx.Err() == nil {
				q.log.Warn("deferred mail cannot be made due yet", "destination", destination, "error", err)
				q.wakes.repeat(destination)
				pause(ctx, storeRetry)
			}
		}
	}
}
