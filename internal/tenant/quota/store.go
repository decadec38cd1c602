package quota

import (
	"context"
	"time"
)

// Store keeps one Tally for each tenant. Its writes need not be synced.
type Store interface {
	// Tally returns a tenant's count, which is zero if it has none.
	Tally(ctx context.Context, tenant string) (Tally, error)
	// Update replaces the count with what change makes of it, atomically for all
	// nodes. change may be called more than once, and the last call holds. If it
	// fails, nothing is stored and its error is returned.
	Update(ctx context.Context, tenant string, change func(Tally) (Tally, error)) error
}

// Tally is what a tenant has sent in one period.
type Tally struct {
	Start      time.Time `json:"start"`
	Messages   int64     `json:"messages"`
	Recipients int64     `json:"recipients"`
}

// in returns the tally of the period that holds now. A later one stands, so that
// a node whose clock is behind does not start the count anew.
func (t Tally) in(period time.Duration, now time.Time) Tally {
	if start := now.Truncate(period).UTC(); start.After(t.Start) {
		return Tally{Start: start}
	}
	return t
}
