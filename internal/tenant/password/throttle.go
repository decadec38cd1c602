package password

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// tableSize bounds each table of the Checker; the entry longest unused goes.
const tableSize = 20_000

// digest is a keyed hash: of fixed size, and no use to one who reads it.
type digest [32]byte

func newTable[V any]() *simplelru.LRU[digest, V] {
	table, _ := simplelru.NewLRU[digest, V](tableSize, nil) // only a size below 1 fails
	return table
}

// throttle lets each key have a burst of events, and then one per interval.
type throttle struct {
	burst    int
	interval time.Duration
	paidOff  *simplelru.LRU[digest, time.Time]
}

func newThrottle(burst int, interval time.Duration) throttle {
	return throttle{burst, interval, newTable[time.Time]()}
}

// wait returns how long it is until the key may have another event.
func (t throttle) wait(key digest, now time.Time) time.Duration {
	paidOff, _ := t.paidOff.Get(key)
	return max(paidOff.Sub(now), t.allowance()) - t.allowance()
}

func (t throttle) allowance() time.Duration { return time.Duration(t.burst-1) * t.interval }

func (t throttle) count(key digest, now time.Time) {
	paidOff, _ := t.paidOff.Get(key)
	if paidOff.Before(now) {
		paidOff = now
	}
	t.paidOff.Add(key, paidOff.Add(t.interval))
}
