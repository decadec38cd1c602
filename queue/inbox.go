package queue

import "sync"

// maxHints bounds the lanes that the inbox remembers by name.
const maxHints = 4096

// news is what has happened since the scheduler last looked.
type news struct {
	due          []Lane
	sweep        map[string]bool // tenants with lanes that are not in due
	missed       bool            // every tenant may have some
	recheck      []string        // destinations
	reconfigured bool            // every destination is to be rechecked
	returned     []*flight
	settled      []*flight
}

// inbox carries news to the scheduler's goroutine without ever blocking the
// sender, who may hold a lock that the scheduler needs. It is the Store's Watcher.
type inbox struct {
	mu   sync.Mutex
	news news
	bell chan struct{}
}

func newInbox() *inbox { return &inbox{bell: make(chan struct{}, 1)} }

func (b *inbox) post(add func(*news)) {
	b.mu.Lock()
	add(&b.news)
	b.mu.Unlock()
	ring(b.bell)
}

func ring(bell chan<- struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

func (b *inbox) take() (n news) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n, b.news = b.news, news{}
	return n
}

func (b *inbox) Due(lane Lane) {
	b.post(func(n *news) {
		switch count := len(n.due); {
		case count > 0 && n.due[count-1] == lane:
		case count < maxHints:
			n.due = append(n.due, lane)
		default:
			n.addSweep(lane.Tenant)
		}
	})
}

func (b *inbox) Missed() { b.post(func(n *news) { n.missed = true }) }

func (b *inbox) recheck(destination string) {
	b.post(func(n *news) {
		if len(n.recheck) < maxHints {
			n.recheck = append(n.recheck, destination)
		} else {
			n.reconfigured = true
		}
	})
}

func (n *news) addSweep(tenant string) {
	if n.sweep == nil {
		n.sweep = map[string]bool{}
	}
	n.sweep[tenant] = true
}
