package pebblestore

import (
	"context"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"relayd/dkimreplay"
)

// ReplayCounts implements dkimreplay.Store.
type ReplayCounts struct{ records expiring }

// ReplayCounts returns the store of DKIM signatures' counts. The value holds
// the lock that makes it atomic: make one for a DB, and share it.
func (db *DB) ReplayCounts() *ReplayCounts {
	return &ReplayCounts{expiring{db, "r", new(sync.Mutex)}}
}

// Count adds a sighting. It is not synced: if the copy is accepted, the queue's
// synced write follows in the same log.
func (r *ReplayCounts) Count(_ context.Context, s dkimreplay.Sighting) (tally dkimreplay.Tally, err error) {
	err = r.records.update(pebble.NoSync, func(batch *pebble.Batch) error {
		old, err := r.records.get(s.ID[:])
		if err != nil {
			return err
		}
		var record dkimreplay.Record
		record, tally = dkimreplay.Record(old.value).Add(s)
		return r.records.put(batch, old, record, s.Time.Add(s.Window))
	})
	return tally, err
}

// Prune forgets the signatures that were not seen within their window.
func (r *ReplayCounts) Prune(ctx context.Context, now time.Time) error {
	return r.records.prune(ctx, now)
}
