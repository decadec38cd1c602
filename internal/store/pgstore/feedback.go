package pgstore

import (
	"context"
	"encoding/json"
	"time"

	"relayd/internal/feedback"
)

// Feedback keeps what recipients' tokens stand for, as a feedback.Store.
type Feedback struct{ copies records }

// Feedback returns the store behind recipients' tokens.
func (db *DB) Feedback() *Feedback { return &Feedback{records{db, "feedback_copies"}} }

// Save implements feedback.Store.
func (f *Feedback) Save(ctx context.Context, c feedback.Copy) error {
	value, err := json.Marshal(c)
	if err != nil {
		return err
	}
	_, err = f.copies.db.exec(ctx, quickly, `INSERT INTO feedback_copies VALUES ($1, $2, $3, $4)
		ON CONFLICT (key) DO UPDATE SET value = $2, expires = $3, tenant = $4`, c.ID, value, c.Expires, []byte(c.Tenant))
	return err
}

// Find implements feedback.Store.
func (f *Feedback) Find(ctx context.Context, id []byte) (c feedback.Copy, found bool, err error) {
	found, err = f.copies.getJSON(ctx, string(id), &c)
	return c, found, err
}

// Prune implements feedback.Store.
func (f *Feedback) Prune(ctx context.Context, now time.Time) error { return f.copies.prune(ctx, now) }

// RemoveTenant implements feedback.Store. It is rare enough not to pay for an index.
func (f *Feedback) RemoveTenant(ctx context.Context, tenant string) error {
	_, err := f.copies.db.exec(ctx, purging, `DELETE FROM feedback_copies WHERE tenant = $1`, []byte(tenant))
	return err
}

// Each implements feedback.Store.
func (f *Feedback) Each(ctx context.Context, visit func(feedback.Copy) error) error {
	return each(ctx, f.copies, keyRange{}, visit)
}
