package outbound_test

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"relayd/internal/store/pebblestore"
	"relayd/internal/trace"
	"relayd/queue"
)

// runQueue queues count messages in a real queue, and delivers from it. It
// returns a function that waits for n events of a kind.
func (w *world) runQueue(settings string, count int) (await func(kind trace.Kind, n int)) {
	db := must(pebblestore.Open(w.TempDir(), pebblestore.Options{}))
	w.Cleanup(func() { db.Close() })
	q := queue.New(db.Queue(), queue.Settings{Retry: []time.Duration{time.Hour}}, nil)
	events := make(chan trace.Kind, 100*count)
	w.options.Queue, w.options.Trace = q, func(event trace.Event) { events <- event.Kind }
	w.configure(settings + "\n[[route]]\nsign = false")
	for range count {
		d := mail{}.delivery()
		d.Message.ID, d.Message.Expires = "", time.Time{}
		if err := q.Enqueue(w.Context(), d.Message, must(d.Open())); err != nil {
			w.Fatal(err)
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = q.Run(ctx, w.Deliverer) })
	w.Cleanup(func() { stop(); running.Wait() })
	return func(kind trace.Kind, n int) {
		w.Helper()
		for patience := time.After(time.Minute); n > 0; {
			select {
			case seen := <-events:
				if seen == kind {
					n--
				}
			case <-patience:
				w.Fatalf("%d more were to be %s", n, kind)
			}
		}
	}
}

func TestABacklogWaitsForOneProbeAndThenGoesAtOnce(t *testing.T) {
	w := newWorld(t, oneMX)
	refusals := 6
	s := w.start(2, &server{script: func(line string) string {
		if line == "greeting" && refusals > 0 {
			refusals--
			return "421 Down"
		}
		return ""
	}})
	await := w.runQueue("retry = ['20ms']", 30) // bounds the pauses; the queue itself would wait an hour
	await(trace.Delivered, 30)
	equal(t, "messages", len(s.got()), 30)
}

func TestABacklogGetsThroughAServerThatAllowsTwoConnections(t *testing.T) {
	w := newWorld(t, oneMX)
	greeted := 0
	s := w.start(2, &server{script: func(line string) string {
		if line == "greeting" {
			if greeted++; greeted > 2 {
				return "421 4.7.0 Too many connections"
			}
		}
		return ""
	}})
	await := w.runQueue("retry = ['20ms']", 30)
	await(trace.Delivered, 30)
	equal(t, "messages", len(s.got()), 30)
}

func TestTheQueueKeepsToARate(t *testing.T) {
	w := newWorld(t, oneMX)
	s := w.start(2, &server{})
	started := time.Now()
	await := w.runQueue("rate = '50/s'", 6)
	await(trace.Delivered, 6)
	equal(t, "spaced", time.Since(started) >= 5*20*time.Millisecond, true)
	equal(t, "whole", strings.HasSuffix(s.got()[5].content, body), true)
}
