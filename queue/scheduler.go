package queue

import (
	"context"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxRound jobs are claimed in one call to the Store.
	maxRound = 64
	// maxNotices warnings and bounces are made at once, beside the attempts.
	maxNotices = 16
)

// scheduler decides which lanes to claim from. It knows only lanes that have due mail,
// and a bounded number of those (lanes.go). All of it belongs to Run's goroutine.
//
// Tenants take turns, and within a tenant its lanes do. A lane whose destination
// has no room leaves that order and waits at the destination (destination.go).
type scheduler struct {
	queue     *Queue
	deliverer Deliverer
	start     func(Claim, *flight)

	lanes        map[Lane]*lane
	tenants      map[string]*tenant
	destinations map[string]*destination
	paces        *simplelru.LRU[string, pace]

	ready    turns[*tenant]
	notices  line[*lane]
	crowded  [2]line[*destination] // by pace: those that wait for the slow share
	sweeping line[*tenant]
	missed   bool // every tenant is yet to be swept

	round     int // answers of Capacity hold for one round
	limit     int // MaxDeliveries
	attempts  int // planned, in flight or being recorded
	lingering int // those of them at destinations not known to be quick
	noticing  int
	parked    int // lanes of paused destinations
}

// flight is one slot, from the plan until its outcome is recorded.
type flight struct {
	lane      *lane
	lingering bool
	// The worker sets these before it posts the flight as returned.
	took   time.Duration
	futile bool
}

func newScheduler(q *Queue, deliverer Deliverer, start func(Claim, *flight)) *scheduler {
	paces, _ := simplelru.NewLRU[string, pace](maxPaces, nil) // fails only for a size below 1
	return &scheduler{
		queue: q, deliverer: deliverer, start: start, paces: paces,
		lanes: map[Lane]*lane{}, tenants: map[string]*tenant{}, destinations: map[string]*destination{},
	}
}

func (s *scheduler) run(ctx context.Context) {
	defer s.stopTimers()
	for ctx.Err() == nil {
		busy, err := s.step(ctx)
		switch {
		case err != nil && ctx.Err() == nil:
			s.queue.log.Error("the queue cannot be read", "error", err)
			pause(ctx, storeRetry)
		case !busy:
			select {
			case <-ctx.Done():
			case <-s.queue.inbox.bell:
			}
		}
	}
}

// step runs one round, and reports whether another might find work without news.
func (s *scheduler) step(ctx context.Context) (busy bool, err error) {
	s.round++
	s.limit = s.queue.settings.Load().MaxDeliveries
	s.absorb(s.queue.inbox.take())
	if err := s.sweep(ctx); err != nil {
		return false, err
	}
	plan := s.plan()
	if len(plan) == 0 {
		return s.sweeping.length > 0, nil
	}
	return true, s.claim(ctx, plan)
}

func (s *scheduler) absorb(n news) {
	s.missed = s.missed || n.missed
	for _, key := range n.due {
		s.hint(key)
	}
	for name := range n.sweep {
		s.requestSweep(s.tenant(name))
	}
	for _, f := range n.returned {
		s.returned(f)
	}
	for _, f := range n.settled {
		s.release(f)
	}
	for _, name := range n.recheck {
		if d := s.destinations[name]; d != nil {
			s.recheck(d)
		}
	}
	if n.reconfigured {
		s.missed = true // for the paused lanes that were forgotten
		for _, d := range s.destinations {
			s.recheck(d)
		}
		for _, t := range s.tenants {
			s.enlist(t)
		}
	}
}

// plan gives out free slots, one at a time and in turn.
func (s *scheduler) plan() (plan []*flight) {
	for s.noticing < maxNotices {
		l, ok := s.notices.pop()
		if !ok {
			break
		}
		if !l.gone {
			plan = append(plan, s.reserve(l))
			s.notices.pushBack(l)
		}
	}
	for len(plan) < maxRound && s.attempts < s.limit {
		s.uncrowd()
		l, ok := s.nextLane()
		if !ok {
			break
		}
		if l == nil || !s.admit(l) {
			continue
		}
		plan = append(plan, s.reserve(l))
		if d := l.destination; d.waiting.empty() {
			s.makeReady(l, false)
		} else {
			d.wait(l)
		}
	}
	return plan
}

// nextLane takes the lane whose turn it is, or nil if that turn comes to nothing.
func (s *scheduler) nextLane() (l *lane, ok bool) {
	t, class, ok := s.ready.pop()
	if !ok {
		return nil, false
	}
	t.listed[class] = false
	// A tenant leaves a sixteenth of what it holds for the others. It is listed
	// again when one of its attempts ends.
	if t.attempts > 16*(s.limit-s.attempts) {
		return nil, true
	}
	for l, _ = t.ready[class].pop(); l != nil && l.gone; {
		l, _ = t.ready[class].pop()
	}
	s.enlist(t)
	return l, true
}

// makeReady gives a lane a turn, at once if it has waited for one elsewhere.
func (s *scheduler) makeReady(l *lane, hasWaited bool) {
	if ready := &l.tenant.ready[l.Class]; hasWaited {
		ready.pushFront(l)
	} else {
		ready.pushBack(l)
	}
	s.enlist(l.tenant)
}

func (s *scheduler) enlist(t *tenant) {
	for class := range t.ready {
		if t.ready[class].length > 0 && !t.listed[class] {
			t.listed[class] = true
			s.ready.lines[class].pushBack(t)
		}
	}
}

// claim starts the planned flights for which the Store has a job, and undoes the rest.
func (s *scheduler) claim(ctx context.Context, plan []*flight) error {
	wanted := map[Lane]int{}
	for _, f := range plan {
		wanted[f.lane.Lane]++
	}
	claims, err := s.queue.store.Claim(ctx, wanted)
	granted := map[Lane][]Claim{}
	for _, claim := range claims {
		granted[claim.Lane] = append(granted[claim.Lane], claim)
	}
	for _, f := range plan {
		if claims := granted[f.lane.Lane]; len(claims) > 0 {
			granted[f.lane.Lane] = claims[1:]
			s.start(claims[0], f)
			continue
		}
		if err == nil {
			s.forget(f.lane)
		}
		if d := f.lane.destination; d != nil {
			d.inFlight--
			s.reconsider(d)
		}
		s.release(f)
	}
	return err
}

func (s *scheduler) reserve(l *lane) *flight {
	f := &flight{lane: l}
	d := l.destination
	if d == nil {
		s.noticing++
		return f
	}
	s.attempts++
	l.tenant.attempts++
	d.inFlight++
	d.users++
	if f.lingering = d.pace != paceQuick; f.lingering {
		s.lingering++
	}
	return f
}

func (s *scheduler) release(f *flight) {
	t, d := f.lane.tenant, f.lane.destination
	if d == nil {
		s.noticing--
		return
	}
	s.attempts--
	t.attempts--
	if f.lingering {
		s.lingering--
	}
	s.leave(d)
	s.enlist(t)
	s.review(t)
}

func (s *scheduler) stopTimers() {
	for _, d := range s.destinations {
		d.alarm.stop()
	}
	for _, t := range s.tenants {
		t.alarm.stop()
	}
}
