package pgstore

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"relayd/internal/reputation"
)

// Reputation implements reputation.Store.
type Reputation struct {
	db *DB
	// A tally's key has a hash of its name, as a path can be longer than an index takes.
	tallies    records // by kind, NUL and that hash; a namedTally
	reports    records // by id
	rules      records // by flow; a reputation.Rule
	allowances records // by the period's end and flow; the messages spent
}

type namedTally struct {
	Name  []byte           `json:"name"`
	Tally reputation.Tally `json:"tally"`
}

// Reputation returns the store of scores and flow rules.
func (db *DB) Reputation() *Reputation {
	return &Reputation{
		db, records{db, "reputation_tallies"}, records{db, "reputation_reports"}, records{db, "flow_rules"}, records{db, "flow_allowances"},
	}
}

// Merge adds tallies to the stored ones.
func (r *Reputation) Merge(ctx context.Context, tallies map[reputation.Subject]reputation.Tally) error {
	return r.db.transact(ctx, quickly, func(ctx context.Context, conn *pgx.Conn) error { return r.merge(ctx, conn, tallies) })
}

func (r *Reputation) merge(ctx context.Context, conn *pgx.Conn, tallies map[reputation.Subject]reputation.Tally) error {
	added := make(map[string]namedTally, len(tallies))
	for subject, tally := range tallies {
		added[fmt.Sprintf("%s\x00%s", subject.Kind, sha256.Sum256([]byte(subject.Name)))] = namedTally{[]byte(subject.Name), tally}
	}
	return r.tallies.modifyIn(ctx, conn, slices.Collect(maps.Keys(added)), func(locked map[string]*record) error {
		for key, sum := range added {
			var old *namedTally
			if err := locked[key].decode(&old); err != nil {
				return err
			}
			if old != nil {
				sum.Tally = old.Tally.Add(sum.Tally)
			}
			if err := locked[key].encode(sum, sum.Tally.Fades()); err != nil {
				return err
			}
		}
		return nil
	})
}

// Report merges tallies once for an id.
func (r *Reputation) Report(ctx context.Context, id []byte, expires time.Time, tallies map[reputation.Subject]reputation.Tally) (first bool, err error) {
	err = r.db.transact(ctx, durably, func(ctx context.Context, conn *pgx.Conn) error {
		tag, err := conn.Exec(ctx, `INSERT INTO reputation_reports VALUES ($1, '', $2) ON CONFLICT DO NOTHING`, id, expires)
		if first = tag.RowsAffected() > 0; !first {
			return err
		}
		return r.merge(ctx, conn, tallies)
	})
	return first && err == nil, err
}

// Tallies returns all of one kind.
func (r *Reputation) Tallies(ctx context.Context, kind reputation.Kind) (map[string]reputation.Tally, error) {
	tallies := map[string]reputation.Tally{}
	err := each(ctx, r.tallies, under(string(kind)), func(t namedTally) error {
		tallies[string(t.Name)] = t.Tally
		return nil
	})
	return tallies, err
}

// SetRule replaces a flow's rule.
func (r *Reputation) SetRule(ctx context.Context, rule reputation.Rule) error {
	return r.rules.putJSON(ctx, rule.Flow, rule)
}

// RemoveRule removes a flow's rule, if it has one.
func (r *Reputation) RemoveRule(ctx context.Context, flow string) (bool, error) {
	return r.rules.remove(ctx, flow)
}

// Rules returns every rule.
func (r *Reputation) Rules(ctx context.Context) ([]reputation.Rule, error) {
	rules := []reputation.Rule{}
	err := each(ctx, r.rules, keyRange{}, func(rule reputation.Rule) error {
		rules = append(rules, rule)
		return nil
	})
	return rules, err
}

func allowanceKey(flow string, ends time.Time) string { return fmt.Sprintf("%d %s", ends.Unix(), flow) }

var errExhausted = errors.New("an allowance is used up")

// Spend takes one message from each allowance, or from none.
func (r *Reputation) Spend(ctx context.Context, allowances []reputation.Allowance) (exhausted string, err error) {
	keys := make([]string, len(allowances))
	for i, a := range allowances {
		keys[i] = allowanceKey(a.Flow, a.Ends)
	}
	err = r.allowances.modify(ctx, quickly, keys, func(locked map[string]*record) error {
		for i, a := range allowances {
			var spent int
			if err := locked[keys[i]].decode(&spent); err != nil {
				return err
			}
			if spent >= a.Messages {
				exhausted = a.Flow
				return errExhausted
			}
			if err := locked[keys[i]].encode(spent+1, a.Ends); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, errExhausted) {
		return exhausted, nil
	}
	return "", err
}

// Prune removes what has ended, and the lightest tallies beyond keep.
func (r *Reputation) Prune(ctx context.Context, now time.Time, keep int) error {
	return errors.Join(r.reports.prune(ctx, now), r.allowances.prune(ctx, now), r.tallies.prune(ctx, now),
		r.db.removeRows(ctx, r.tallies.table, `key = ANY (ARRAY(SELECT key FROM reputation_tallies ORDER BY expires DESC OFFSET $1))`, keep))
}
