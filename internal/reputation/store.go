package reputation

import (
	"context"
	"time"
)

// Store keeps scores and flow rules. Each operation is atomic.
type Store interface {
	// Merge adds each tally to the subject's stored one with Tally.Add, and keeps
	// the sum until its Fades. It need not be synced.
	Merge(ctx context.Context, tallies map[Subject]Tally) error
	// Report is a synced Merge that happens once for an id, which is kept until
	// expires. It reports whether this was the first time.
	Report(ctx context.Context, id []byte, expires time.Time, tallies map[Subject]Tally) (first bool, err error)
	// Tallies returns all of one kind, by name.
	Tallies(ctx context.Context, kind Kind) (map[string]Tally, error)

	// SetRule replaces the flow's rule, synced.
	SetRule(ctx context.Context, rule Rule) error
	// RemoveRule reports whether the flow had a rule, and is synced.
	RemoveRule(ctx context.Context, flow string) (bool, error)
	// Rules returns every rule, ordered by the bytes of its flow.
	Rules(ctx context.Context) ([]Rule, error)
	// Spend takes one message from each allowance, whose flows differ. If one
	// is used up it takes none, and returns that flow.
	Spend(ctx context.Context, allowances []Allowance) (exhausted string, err error)

	// Prune removes the tallies that have faded, the reports and allowances that
	// have ended, and then all tallies but the keep that fade last.
	Prune(ctx context.Context, now time.Time, keep int) error
}

// Allowance is what a throttled flow may send in one period.
type Allowance struct {
	Flow     string
	Ends     time.Time // with Flow, names the count
	Messages int
}
