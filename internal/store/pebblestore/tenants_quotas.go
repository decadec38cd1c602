package pebblestore

import (
	"context"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"relayd/internal/tenant/quota"
)

// Quotas implements quota.Store.
type Quotas struct {
	db *DB
	mu sync.Mutex
}

// Quotas returns the store of what tenants have sent. The value holds the lock
// that makes it atomic: make one for a DB, and share it.
func (db *DB) Quotas() *Quotas { return &Quotas{db: db} }

func quotaKey(tenant string) []byte { return []byte("u" + tenant) }

// Tally returns a tenant's count.
func (s *Quotas) Tally(_ context.Context, tenant string) (tally quota.Tally, err error) {
	_, err = s.db.getJSON(quotaKey(tenant), &tally)
	return tally, err
}

// Update is not synced: if the message is accepted, the queue's synced write
// follows in the same log.
func (s *Quotas) Update(ctx context.Context, tenant string, change func(quota.Tally) (quota.Tally, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	tally, err := s.Tally(ctx, tenant)
	if err != nil {
		return err
	}
	if tally, err = change(tally); err != nil {
		return err
	}
	return s.db.putJSON(quotaKey(tenant), tally, pebble.NoSync)
}
