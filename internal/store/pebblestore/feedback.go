package pebblestore

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"relayd/internal/feedback"
)

// Feedback keeps what recipients' tokens stand for, as a feedback.Store.
type Feedback struct{ copies expiring }

// Feedback returns the store behind recipients' tokens. The value holds the
// lock that makes it atomic: make one for a DB, and share it.
func (db *DB) Feedback() *Feedback { return &Feedback{expiring{db, "fc", new(sync.Mutex)}} }

// Save implements feedback.Store.
func (f *Feedback) Save(_ context.Context, c feedback.Copy) error {
	value, err := json.Marshal(c)
	if err != nil {
		return err
	}
	return f.copies.update(pebble.NoSync, func(batch *pebble.Batch) error {
		old, err := f.copies.get(c.ID)
		if err != nil {
			return err
		}
		return f.copies.put(batch, old, value, c.Expires)
	})
}

// Find implements feedback.Store.
func (f *Feedback) Find(_ context.Context, id []byte) (c feedback.Copy, found bool, err error) {
	record, err := f.copies.get(id)
	if !record.found || err != nil {
		return c, false, err
	}
	err = decodeJSON(f.copies.valueKey(id), record.value, &c)
	return c, true, err
}

// Prune implements feedback.Store.
func (f *Feedback) Prune(ctx context.Context, now time.Time) error { return f.copies.prune(ctx, now) }

// RemoveTenant implements feedback.Store. It reads every tenant's records, which
// is rare enough not to pay for an index with each delivery.
func (f *Feedback) RemoveTenant(ctx context.Context, tenant string) error {
	err := f.Each(ctx, func(c feedback.Copy) error {
		if c.Tenant != tenant {
			return nil
		}
		return f.copies.update(pebble.NoSync, func(batch *pebble.Batch) error {
			record, err := f.copies.get(c.ID)
			if !record.found || err != nil {
				return err
			}
			return errors.Join(batch.Delete(f.copies.valueKey(c.ID), nil), batch.Delete(f.copies.indexKey(record.minute, c.ID), nil))
		})
	})
	if err != nil {
		return err
	}
	return f.copies.db.pebble.LogData(nil, pebble.Sync)
}

// Each implements feedback.Store.
func (f *Feedback) Each(ctx context.Context, visit func(feedback.Copy) error) error {
	return f.copies.db.scan(f.copies.valueKey(nil), func(key, value []byte) (bool, error) {
		var c feedback.Copy
		record, err := f.copies.decode(key, value)
		if err == nil {
			err = errors.Join(decodeJSON(key, record.value, &c), ctx.Err())
		}
		if err != nil {
			return false, err
		}
		return true, visit(c)
	})
}
