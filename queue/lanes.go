package queue

import (
	"context"
	"time"
)

// The scheduler's memory is bounded by the number of lanes it knows. The rest stay in
// the Store, and are found by sweeping a tenant's lanes as room is made.
const (
	// defaultLaneLimit is divided among the tenants, each of which gets at least
	// minLanes. As many lanes of paused destinations are kept beside those.
	defaultLaneLimit = 4096
	minLanes         = 16
	// minResweep is the least wait before paused lanes that were forgotten are looked for.
	minResweep = 10 * time.Second
)

// lane is a Lane that is thought to have due jobs. It stands in one line at a time:
// its tenant's, its destination's, or that of the notices.
type lane struct {
	Lane
	tenant      *tenant
	destination *destination // nil for notices and orders
	gone        bool         // forgotten, and to be dropped by the line that has it
}

type tenant struct {
	name     string
	ready    [2]line[*lane] // by class
	listed   [2]bool        // in scheduler.ready
	lanes    int
	parked   int
	attempts int

	cursor      string // of the sweep under way
	sweepWanted bool   // from the beginning, after any that is under way
	sweepListed bool   // in scheduler.sweeping
	alarm       alarm  // for a later sweep
}

func (s *scheduler) tenant(name string) *tenant {
	t := s.tenants[name]
	if t == nil {
		t = &tenant{name: name}
		s.tenants[name] = t
	}
	return t
}

// room returns how many more lanes the tenant may have, given this many shares.
func (s *scheduler) room(t *tenant, shares int) int {
	return shares*max(minLanes, s.queue.laneLimit/len(s.tenants)) - (t.lanes - t.parked)
}

// hint takes in a lane that the Store reported. Sweeps fill one share, so that a
// backlog leaves room for new mail, and that in turn for mail that will go at once.
func (s *scheduler) hint(key Lane) {
	if s.lanes[key] != nil {
		return
	}
	t, shares := s.tenant(key.Tenant), 2
	if pace, _ := s.paces.Peek(key.Destination); pace == paceQuick || key.Class == ClassUrgent {
		shares = 3
	}
	if key.Class >= ClassNotice || s.room(t, shares) > 0 {
		s.learn(t, key)
	} else {
		s.requestSweep(t)
	}
}

func (s *scheduler) learn(t *tenant, key Lane) {
	if s.lanes[key] != nil {
		return
	}
	l := &lane{Lane: key, tenant: t}
	s.lanes[key] = l
	t.lanes++
	if key.Class >= ClassNotice {
		s.notices.pushBack(l)
		return
	}
	l.destination = s.join(key.Destination)
	s.makeReady(l, false)
}

func (s *scheduler) forget(l *lane) {
	if l.gone {
		return
	}
	l.gone = true
	delete(s.lanes, l.Lane)
	l.tenant.lanes--
	if l.destination != nil {
		s.leave(l.destination)
	}
	s.review(l.tenant)
}

func (s *scheduler) requestSweep(t *tenant) {
	t.sweepWanted = true
	s.review(t)
}

// sweepLater looks for the tenant's forgotten lanes at the given time, or not much before.
func (s *scheduler) sweepLater(t *tenant, at time.Time) {
	inbox := s.queue.inbox
	t.alarm.set(later(at, time.Now().Add(minResweep)), func() { inbox.post(func(n *news) { n.addSweep(t.name) }) })
}

// review lets a tenant's sweep go on if there is room, and drops a tenant that is idle.
func (s *scheduler) review(t *tenant) {
	switch {
	case t.sweepListed:
	case t.sweepWanted || t.cursor != "":
		if s.room(t, 1) >= minLanes/2 {
			t.sweepListed = true
			s.sweeping.pushBack(t)
		}
	case t.lanes == 0 && t.attempts == 0 && !t.alarm.pending():
		delete(s.tenants, t.name)
	}
}

// sweep reads one page of one tenant's due lanes.
func (s *scheduler) sweep(ctx context.Context) error {
	if s.missed {
		names, err := s.queue.store.Tenants(ctx)
		if err != nil {
			return err
		}
		s.missed = false
		for _, name := range names {
			s.requestSweep(s.tenant(name))
		}
	}
	t, ok := s.sweeping.pop()
	if !ok {
		return nil
	}
	t.sweepListed = false
	defer s.review(t)
	keys, next, err := s.queue.store.DueLanes(ctx, t.name, t.cursor, max(1, s.room(t, 1)))
	if err != nil {
		return err
	}
	t.sweepWanted = t.sweepWanted && t.cursor != ""
	t.cursor = next
	for _, key := range keys {
		s.learn(t, key)
	}
	return nil
}

// alarm is a timer that keeps the earliest of the times it is set to.
type alarm struct {
	at    time.Time
	timer *time.Timer
}

func (a *alarm) pending() bool { return a.at.After(time.Now()) }

func (a *alarm) set(at time.Time, ring func()) {
	if a.pending() {
		if !at.Before(a.at) {
			return
		}
		a.stop()
	}
	// Kept on the monotonic clock, by which the timer runs.
	wait := time.Until(at)
	a.at = time.Now().Add(wait)
	a.timer = time.AfterFunc(wait, ring)
}

func (a *alarm) stop() {
	if a.timer != nil {
		a.timer.Stop()
	}
	*a = alarm{}
}
