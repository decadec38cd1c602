package pgstore

import (
	"context"
	"time"

	"relayd/dkimreplay"
)

// ReplayCounts implements dkimreplay.Store.
type ReplayCounts struct{ counts records }

// ReplayCounts returns the store of DKIM signatures' counts.
func (db *DB) ReplayCounts() *ReplayCounts { return &ReplayCounts{records{db, "replay_counts"}} }

// Count adds a sighting, unsynced. Most signatures are seen once, and cost one statement.
func (r *ReplayCounts) Count(ctx context.Context, s dkimreplay.Sighting) (dkimreplay.Tally, error) {
	expires := s.Time.Add(s.Window)
	first, tally := dkimreplay.Record(nil).Add(s)
	rows, err := r.counts.db.exec(ctx, quickly, `INSERT INTO replay_counts VALUES ($1, coalesce($2::bytea, ''), $3) ON CONFLICT DO NOTHING`,
		s.ID[:], []byte(first), expires)
	if rows > 0 || err != nil {
		return tally, err
	}
	key := string(s.ID[:])
	err = r.counts.modify(ctx, quickly, []string{key}, func(locked map[string]*record) error {
		stored := locked[key]
		if stored.value, tally = dkimreplay.Record(stored.value).Add(s); expires.After(stored.expires) {
			stored.expires = expires
		}
		return nil
	})
	return tally, err
}

// Prune forgets the signatures that were not seen within their window.
func (r *ReplayCounts) Prune(ctx context.Context, now time.Time) error {
	return r.counts.prune(ctx, now)
}
