package pebblestore

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"relayd/internal/reputation"
)

const flowRulePrefix = "pf" // and the flow; a reputation.Rule in JSON

// Reputation implements reputation.Store.
type Reputation struct {
	db         *DB
	tallies    expiring // by kind, 0 and name; a reputation.Tally in JSON
	reports    expiring // by id; empty
	allowances expiring // by the period's end (8 bytes) and flow; the messages spent (uvarint)
	rules      sync.Mutex
}

// Reputation returns the store of scores and flow rules. The value holds the
// locks that make it atomic: make one for a DB, and share it.
func (db *DB) Reputation() *Reputation {
	scores := new(sync.Mutex) // Report writes to both
	return &Reputation{
		db:         db,
		tallies:    expiring{db, "pt", scores},
		reports:    expiring{db, "ps", scores},
		allowances: expiring{db, "pa", new(sync.Mutex)},
	}
}

func tallyID(kind reputation.Kind, name string) []byte { return []byte(string(kind) + "\x00" + name) }

// Merge adds tallies to the stored ones.
func (r *Reputation) Merge(_ context.Context, tallies map[reputation.Subject]reputation.Tally) error {
	return r.tallies.update(pebble.NoSync, func(batch *pebble.Batch) error { return r.merge(batch, tallies) })
}

func (r *Reputation) merge(batch *pebble.Batch, tallies map[reputation.Subject]reputation.Tally) error {
	for subject, tally := range tallies {
		old, err := r.tallies.get(tallyID(subject.Kind, subject.Name))
		if err != nil {
			return err
		}
		if old.found {
			var stored reputation.Tally
			if err := decodeJSON(old.id, old.value, &stored); err != nil {
				return err
			}
			tally = stored.Add(tally)
		}
		value, err := json.Marshal(tally)
		if err != nil {
			return err
		}
		if err := r.tallies.put(batch, old, value, tally.Fades()); err != nil {
			return err
		}
	}
	return nil
}

// Report merges tallies once for an id.
func (r *Reputation) Report(_ context.Context, id []byte, expires time.Time, tallies map[reputation.Subject]reputation.Tally) (first bool, err error) {
	err = r.reports.update(pebble.Sync, func(batch *pebble.Batch) error {
		report, err := r.reports.get(id)
		if err != nil || report.found {
			return err
		}
		first = true
		return errors.Join(r.reports.put(batch, report, nil, expires), r.merge(batch, tallies))
	})
	return first && err == nil, err
}

// Tallies returns all of one kind.
func (r *Reputation) Tallies(_ context.Context, kind reputation.Kind) (map[string]reputation.Tally, error) {
	tallies := map[string]reputation.Tally{}
	prefix := r.tallies.valueKey(tallyID(kind, ""))
	err := r.db.scan(prefix, func(key, value []byte) (bool, error) {
		record, err := r.tallies.decode(key, value)
		if err != nil {
			return false, err
		}
		var tally reputation.Tally
		err = decodeJSON(key, record.value, &tally)
		tallies[string(key[len(prefix):])] = tally
		return true, err
	})
	return tallies, err
}

// SetRule replaces a flow's rule.
func (r *Reputation) SetRule(_ context.Context, rule reputation.Rule) error {
	r.rules.Lock()
	defer r.rules.Unlock()
	return r.db.putJSON([]byte(flowRulePrefix+rule.Flow), rule, pebble.Sync)
}

// RemoveRule removes a flow's rule, if it has one.
func (r *Reputation) RemoveRule(_ context.Context, flow string) (bool, error) {
	r.rules.Lock()
	defer r.rules.Unlock()
	key := []byte(flowRulePrefix + flow)
	if _, found, err := r.db.get(key); !found || err != nil {
		return false, err
	}
	return true, r.db.pebble.Delete(key, pebble.Sync)
}

// Rules returns every rule.
func (r *Reputation) Rules(context.Context) ([]reputation.Rule, error) {
	rules := []reputation.Rule{}
	err := r.db.scan([]byte(flowRulePrefix), func(key, value []byte) (bool, error) {
		rules = append(rules, reputation.Rule{})
		return true, decodeJSON(key, value, &rules[len(rules)-1])
	})
	return rules, err
}

// Spend takes one message from each allowance, or from none.
func (r *Reputation) Spend(_ context.Context, allowances []reputation.Allowance) (exhausted string, err error) {
	err = r.allowances.update(pebble.NoSync, func(batch *pebble.Batch) error {
		for _, a := range allowances {
			record, err := r.allowances.get(append(binary.BigEndian.AppendUint64(nil, uint64(a.Ends.Unix())), a.Flow...))
			if err != nil {
				return err
			}
			spent, _ := binary.Uvarint(record.value)
			if spent >= uint64(a.Messages) {
				exhausted = a.Flow
				batch.Reset()
				return nil
			}
			if err := r.allowances.put(batch, record, binary.AppendUvarint(nil, spent+1), a.Ends); err != nil {
				return err
			}
		}
		return nil
	})
	return exhausted, err
}

// Prune removes what has ended, and the lightest tallies beyond keep.
func (r *Reputation) Prune(ctx context.Context, now time.Time, keep int) error {
	return errors.Join(r.reports.prune(ctx, now), r.allowances.prune(ctx, now), r.tallies.prune(ctx, now), r.tallies.trim(ctx, keep))
}
