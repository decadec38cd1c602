package pebblestore

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"relayd/dnspolicy"
)

// MTASTS is the lasting cache of MTA-STS policies, a dnspolicy.STSStore.
type MTASTS struct{ policies expiring }

// stsRecord is a policy as it is stored, under its domain.
type stsRecord struct {
	ID            string    `json:"id"`
	Mode          string    `json:"mode"`
	MX            []string  `json:"mx"`
	MaxAgeSeconds int64     `json:"max_age"`
	Fetched       time.Time `json:"fetched"`
}

// MTASTS returns the store of MTA-STS policies. The value holds the lock that
// makes it atomic: make one for a DB, and share it.
func (db *DB) MTASTS() *MTASTS { return &MTASTS{expiring{db, "m", new(sync.Mutex)}} }

// LoadPolicy returns a domain's policy, or nil.
func (m *MTASTS) LoadPolicy(_ context.Context, domain string) (*dnspolicy.STSPolicy, error) {
	stored, err := m.policies.get([]byte(domain))
	if err != nil {
		return nil, err
	}
	return m.decode(stored), nil
}

// decode takes a damaged record for none, so that the policy is fetched again;
// an error would hold up the domain's mail until the record was pruned.
func (m *MTASTS) decode(stored expiringRecord) *dnspolicy.STSPolicy {
	if !stored.found {
		return nil
	}
	var record stsRecord
	if err := decodeJSON(m.policies.valueKey(stored.id), stored.value, &record); err != nil {
		m.policies.db.log.Error("store: an MTA-STS policy is passed over", "error", err)
		return nil
	}
	return &dnspolicy.STSPolicy{
		ID:      record.ID,
		Mode:    dnspolicy.STSMode(record.Mode),
		MX:      record.MX,
		MaxAge:  time.Duration(record.MaxAgeSeconds) * time.Second,
		Fetched: record.Fetched,
	}
}

// SavePolicy stores a domain's policy, unless one fetched later is there.
func (m *MTASTS) SavePolicy(_ context.Context, domain string, policy *dnspolicy.STSPolicy) error {
	value, err := json.Marshal(stsRecord{
		ID:            policy.ID,
		Mode:          string(policy.Mode),
		MX:            policy.MX,
		MaxAgeSeconds: int64(policy.MaxAge / time.Second),
		Fetched:       policy.Fetched,
	})
	if err != nil {
		return err
	}
	return m.policies.update(pebble.Sync, func(batch *pebble.Batch) error {
		stored, err := m.policies.get([]byte(domain))
		if err != nil {
			return err
		}
		if old := m.decode(stored); old != nil && old.Fetched.After(policy.Fetched) {
			return nil
		}
		return m.policies.put(batch, stored, value, policy.Expires())
	})
}

// Prune forgets the policies that have expired.
func (m *MTASTS) Prune(ctx context.Context, now time.Time) error { return m.policies.prune(ctx, now) }
