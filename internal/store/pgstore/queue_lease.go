package pgstore

import (
	"context"
	"sync"
	"time"

	"relayd/queue"
)

// lease is a claim of this node's, with the message as it was then.
type lease struct {
	id, destination string
	fence, version  int64
	body            bodyID
	record          []byte
	lost            chan struct{}

	// leases.mu guards these.
	renewed time.Time // no later than the database's reading of its clock
	alarm   *time.Timer
}

func (l *lease) isLost() bool {
	select {
	case <-l.lost:
		return true
	default:
		return false
	}
}

// leases are the claims that are not settled, by their copies of the message.
type leases struct {
	mu   sync.Mutex
	held map[*queue.Message]*lease
}

// safePart returns how much of a lease is relied on. The rest is for a delivery to stop.
func safePart(length time.Duration) time.Duration { return length - length/5 }

func (ls *leases) hold(m *queue.Message, l *lease, asked time.Time, length time.Duration) (lost <-chan struct{}) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.held == nil {
		ls.held = map[*queue.Message]*lease{}
	}
	ls.held[m], l.renewed, l.lost = l, asked, make(chan struct{})
	l.alarm = time.AfterFunc(safePart(length)-time.Since(asked), func() { close(l.lost) })
	return l.lost
}

func (ls *leases) find(m *queue.Message) *lease {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.held[m]
}

func (ls *leases) release(m *queue.Message) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l := ls.held[m]; l != nil {
		l.alarm.Stop()
		delete(ls.held, m)
	}
}

func (ls *leases) olderThan(age time.Duration) (old []*lease) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.held {
		if time.Since(l.renewed) > age && !l.isLost() {
			old = append(old, l)
		}
	}
	return old
}

func (ls *leases) extend(l *lease, asked time.Time, length time.Duration) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l.alarm.Stop() {
		l.renewed = asked
		l.alarm.Reset(safePart(length) - time.Since(asked))
	}
}

// leaseColumns are leases on their way to the database.
type leaseColumns struct {
	ids, destinations [][]byte
	fences            []int64
}

// leaseRows takes leaseColumns.args as its first arguments.
const leaseRows = `unnest($1::bytea[], $2::bytea[], $3::bigint[]) WITH ORDINALITY l (id, destination, fence, position)`

// lockLeased follows leaseRows. It needs an end, which says whether to wait for locks.
const lockLeased = `, LATERAL (
	SELECT ctid AS place, fence, leased_until FROM queue_deliveries WHERE id = l.id AND destination = l.destination FOR UPDATE`

func (c *leaseColumns) add(l *lease) {
	c.ids, c.destinations = append(c.ids, []byte(l.id)), append(c.destinations, []byte(l.destination))
	c.fences = append(c.fences, l.fence)
}

func (c *leaseColumns) args() []any { return []any{c.ids, c.destinations, c.fences} }

// renew extends the leases of long deliveries. A row with a lower fence is one whose
// claim the database lost in a crash, and that nobody has claimed since.
func (s *queueStore) renew(ctx context.Context) error {
	old := s.leases.olderThan(s.lease / 5)
	if len(old) == 0 {
		return nil
	}
	var columns leaseColumns
	for _, l := range old {
		columns.add(l)
	}
	asked := time.Now()
	renewed, err := column[int](ctx, s.db, quickly, `
		WITH ours AS MATERIALIZED (
			SELECT place, l.fence, position FROM `+leaseRows+lockLeased+` SKIP LOCKED) d
			WHERE d.fence < l.fence OR d.fence = l.fence AND d.leased_until IS NOT NULL
		)
		UPDATE queue_deliveries d SET leased_until = now() + $4, fence = ours.fence FROM ours WHERE d.ctid = ours.place RETURNING position`,
		append(columns.args(), s.lease)...)
	if err != nil {
		return err
	}
	for _, position := range renewed {
		s.leases.extend(old[position-1], asked, s.lease)
	}
	return nil
}
