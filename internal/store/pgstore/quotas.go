package pgstore

import (
	"context"
	"time"

	"relayd/internal/tenant/quota"
)

// Quotas implements quota.Store. Concurrent charges share a transaction, or a busy
// tenant's messages would queue for its one row.
type Quotas struct {
	tallies records // by tenant; a quota.Tally
	charges *batcher[*charge]
}

// charge is a call of Update.
type charge struct {
	tenant  string
	change  func(quota.Tally) (quota.Tally, error)
	refusal error
}

// Quotas returns the store of what tenants have sent.
func (db *DB) Quotas() *Quotas { return db.quotas }

func openQuotas(db *DB) *Quotas {
	q := &Quotas{tallies: records{db, "quotas"}}
	q.charges = startBatcher(db, insertPace, q.chargeBatch)
	return q
}

// Tally returns a tenant's count.
func (q *Quotas) Tally(ctx context.Context, tenant string) (tally quota.Tally, err error) {
	_, err = q.tallies.getJSON(ctx, tenant, &tally)
	return tally, err
}

// Update is not synced: if the message is accepted, its commit follows in the same log.
func (q *Quotas) Update(ctx context.Context, tenant string, change func(quota.Tally) (quota.Tally, error)) error {
	c := &charge{tenant: tenant, change: change}
	// The caller must not go on while change may yet be called.
	if err := q.charges.do(context.WithoutCancel(ctx), c); err != nil {
		return err
	}
	return c.refusal
}

func (q *Quotas) chargeBatch(ctx context.Context, batch []*charge) error {
	tenants := make([]string, len(batch))
	for i, c := range batch {
		tenants[i] = c.tenant
	}
	return q.tallies.modify(ctx, quickly, tenants, func(locked map[string]*record) error {
		for _, c := range batch {
			c.refusal = c.apply(locked[c.tenant])
		}
		return nil
	})
}

func (c *charge) apply(stored *record) error {
	var tally quota.Tally
	if err := stored.decode(&tally); err != nil {
		return err
	}
	tally, err := c.change(tally)
	if err != nil {
		return err
	}
	return stored.encode(tally, time.Time{})
}
