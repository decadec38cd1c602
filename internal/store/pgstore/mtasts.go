package pgstore

import (
	"context"
	"time"

	"relayd/dnspolicy"
)

// MTASTS is the lasting cache of MTA-STS policies, a dnspolicy.STSStore.
type MTASTS struct{ policies records }

// storedPolicy is a policy as it is stored, under its domain.
type storedPolicy struct {
	ID      string            `json:"id"`
	Mode    dnspolicy.STSMode `json:"mode"`
	MX      []string          `json:"mx"`
	MaxAge  time.Duration     `json:"max_age_ns"`
	Fetched time.Time         `json:"fetched"`
}

func policyToStore(p *dnspolicy.STSPolicy) storedPolicy {
	return storedPolicy{p.ID, p.Mode, p.MX, p.MaxAge, p.Fetched}
}

// MTASTS returns the store of MTA-STS policies.
func (db *DB) MTASTS() *MTASTS { return &MTASTS{records{db, "mta_sts"}} }

// LoadPolicy returns a domain's policy, or nil.
func (m *MTASTS) LoadPolicy(ctx context.Context, domain string) (*dnspolicy.STSPolicy, error) {
	stored, err := m.policies.get(ctx, domain)
	if err != nil {
		return nil, err
	}
	return m.decode(domain, &stored), nil
}

// decode takes a damaged record for none, so that the policy is fetched again.
func (m *MTASTS) decode(domain string, stored *record) *dnspolicy.STSPolicy {
	var p *storedPolicy
	if err := stored.decode(&p); err != nil {
		m.policies.db.log.Error("store: an MTA-STS policy is passed over", "domain", domain, "error", err)
		return nil
	}
	if p == nil {
		return nil
	}
	return &dnspolicy.STSPolicy{ID: p.ID, Mode: p.Mode, MX: p.MX, MaxAge: p.MaxAge, Fetched: p.Fetched}
}

// SavePolicy stores a domain's policy, unless one fetched later is there.
func (m *MTASTS) SavePolicy(ctx context.Context, domain string, p *dnspolicy.STSPolicy) error {
	return m.policies.modify(ctx, durably, []string{domain}, func(locked map[string]*record) error {
		if old := m.decode(domain, locked[domain]); old != nil && old.Fetched.After(p.Fetched) {
			return nil
		}
		return locked[domain].encode(policyToStore(p), p.Expires())
	})
}

// Prune forgets the policies that have expired.
func (m *MTASTS) Prune(ctx context.Context, now time.Time) error { return m.policies.prune(ctx, now) }
