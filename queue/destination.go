package queue

import "time"

// pace is what a destination's last attempt says about its next.
type pace int

const (
	paceUnknown pace = iota
	paceSlow
	paceQuick
)

const (
	// slowAttempt is how long an attempt takes at a slow destination.
	slowAttempt = 5 * time.Second
	// maxPaces destinations have their pace remembered while they are idle.
	maxPaces = 8192
	// defaultPause applies when a Deliverer names no end to a pause.
	defaultPause = time.Second
)

// destination exists while a lane or a flight uses it.
type destination struct {
	name     string
	users    int
	inFlight int
	pace     pace

	waiting turns[*lane] // for a slot
	parked  []*lane      // for the end of a pause
	alarm   alarm        // rings at that end
	crowded [2]bool      // in scheduler.crowded

	round       int // in which the Deliverer gave the next two
	limit       int
	pausedUntil time.Time

	// A Deliverer that puts mail back, yet claims to have room, would make the
	// scheduler spin. So each time in a row the destination rests twice as long.
	rest      time.Duration
	restUntil time.Time
}

func (d *destination) wait(l *lane) { d.waiting.lines[l.Class].pushBack(l) }

func (s *scheduler) join(name string) *destination {
	d := s.destinations[name]
	if d == nil {
		d = &destination{name: name}
		d.pace, _ = s.paces.Get(name)
		s.destinations[name] = d
	}
	d.users++
	return d
}

func (s *scheduler) leave(d *destination) {
	if d.users--; d.users == 0 {
		d.alarm.stop()
		delete(s.destinations, d.name)
	}
}

// capacity returns the destination's limit in this round.
func (s *scheduler) capacity(d *destination) int {
	if d.round == s.round {
		return d.limit
	}
	d.round = s.round
	if d.rest > 0 && time.Now().Before(d.restUntil) {
		d.limit, d.pausedUntil = 0, d.restUntil
		return 0
	}
	d.limit, d.pausedUntil = s.deliverer.Capacity(d.name)
	if d.limit = max(d.limit, 0); d.limit == 0 && d.pausedUntil.IsZero() {
		d.pausedUntil = time.Now().Add(defaultPause)
	}
	return d.limit
}

// admit reports whether the lane may have a slot. If not, it has been put where it
// will get another turn when that may have changed.
func (s *scheduler) admit(l *lane) bool {
	d := l.destination
	limit := s.capacity(d)
	switch tier := d.tier(); {
	case limit == 0:
		s.park(l)
	// A destination leaves a quarter of what it holds for the others, in case it stalls.
	case d.inFlight >= limit || d.inFlight > 4*(s.limit-s.attempts):
		d.wait(l)
	case tier != paceQuick && s.lingering >= s.share(tier) && !s.passesCrowd(l, tier):
		d.wait(l)
		if !d.crowded[tier] {
			d.crowded[tier] = true
			s.crowded[tier].pushBack(d)
		}
	default:
		return true
	}
	return false
}

// tier gives a destination of unknown pace the benefit of the doubt for one attempt.
func (d *destination) tier() pace {
	if d.pace == paceUnknown && d.inFlight > 0 {
		return paceSlow
	}
	return d.pace
}

// share returns how many lingering attempts there may be before this tier must wait.
// However many destinations are slow, slots remain for new ones, and for quick ones.
func (s *scheduler) share(tier pace) int {
	if tier == paceSlow {
		return s.limit - s.limit/2
	}
	return s.limit - s.limit/8
}

// passesCrowd spares a tenant with little in flight, and urgent mail to a new
// destination, the wait behind others' slow destinations.
func (s *scheduler) passesCrowd(l *lane, tier pace) bool {
	return l.tenant.attempts <= s.limit/64 || l.Class == ClassUrgent && tier == paceUnknown
}

// uncrowd gives a turn to the next destination of each tier whose share has room.
func (s *scheduler) uncrowd() {
	for _, tier := range []pace{paceUnknown, paceSlow} {
		for s.lingering < s.share(tier) {
			d, ok := s.crowded[tier].pop()
			if !ok {
				break
			}
			d.crowded[tier] = false
			if s.reconsider(d) {
				break
			}
		}
	}
}

// reconsider gives turns to as many waiting lanes as the destination has room for,
// and reports whether there were any.
func (s *scheduler) reconsider(d *destination) (offered bool) {
	if d.waiting.empty() {
		return false
	}
	limit := s.capacity(d)
	for room := limit - d.inFlight; room > 0 || limit == 0; {
		l, _, ok := d.waiting.pop()
		switch {
		case !ok:
			return offered
		case l.gone:
		case limit == 0:
			s.park(l)
		default:
			s.makeReady(l, true)
			offered = true
			room--
		}
	}
	return offered
}

// park sets a lane aside until its destination's pause ends. That costs no write.
func (s *scheduler) park(l *lane) {
	d, t, inbox := l.destination, l.tenant, s.queue.inbox
	if s.parked >= s.queue.laneLimit {
		s.sweepLater(t, d.pausedUntil)
		s.forget(l)
		return
	}
	d.parked = append(d.parked, l)
	s.parked++
	t.parked++
	d.alarm.set(later(d.pausedUntil, time.Now().Add(time.Millisecond)), func() { inbox.recheck(d.name) })
	s.review(t)
}

// recheck asks the Deliverer about the destination again, even during a pause.
func (s *scheduler) recheck(d *destination) {
	d.alarm.stop()
	d.round, d.restUntil = 0, time.Time{}
	s.unpark(d)
}

func (s *scheduler) unpark(d *destination) {
	for _, l := range d.parked {
		s.parked--
		l.tenant.parked--
		d.wait(l)
	}
	d.parked = nil
	s.reconsider(d)
}

// returned frees the destination's slot, and learns from the attempt.
func (s *scheduler) returned(f *flight) {
	d := f.lane.destination
	if d == nil {
		return
	}
	d.inFlight--
	if now := time.Now(); !f.futile {
		d.rest = 0
	} else if !now.Before(d.restUntil) {
		d.rest = min(max(2*d.rest, time.Millisecond), defaultPause)
		d.restUntil = now.Add(d.rest)
	}
	if f.took >= slowAttempt {
		d.pace = paceSlow
	} else if !f.futile {
		d.pace = paceQuick
	}
	s.paces.Add(d.name, d.pace)
	s.unpark(d)
}
