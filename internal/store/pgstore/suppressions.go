package pgstore

import (
	"context"

	"relayd/internal/feedback/suppression"
)

// Suppressions keeps tenants' suppression lists, as a suppression.Store.
type Suppressions struct{ entries records }

// Suppressions returns the store of suppression lists.
func (db *DB) Suppressions() *Suppressions { return &Suppressions{records{db, "suppressions"}} }

func suppressionKey(tenant, key string) string { return tenant + "\x00" + key }

// Put implements suppression.Store.
func (s *Suppressions) Put(ctx context.Context, entry suppression.Entry) error {
	return s.entries.putJSON(ctx, suppressionKey(entry.Tenant, entry.Address.Key()), entry)
}

// Find implements suppression.Store.
func (s *Suppressions) Find(ctx context.Context, tenant, key string) (entry suppression.Entry, found bool, err error) {
	found, err = s.entries.getJSON(ctx, suppressionKey(tenant, key), &entry)
	return entry, found, err
}

// List implements suppression.Store.
func (s *Suppressions) List(ctx context.Context, tenant, after string, limit int) ([]suppression.Entry, error) {
	entries, _, err := page[suppression.Entry](ctx, s.entries, keyRange{suppressionKey(tenant, after), under(tenant).before}, limit)
	return entries, err
}

// Remove implements suppression.Store.
func (s *Suppressions) Remove(ctx context.Context, tenant, key string) (bool, error) {
	return s.entries.remove(ctx, suppressionKey(tenant, key))
}

// RemoveTenant implements suppression.Store.
func (s *Suppressions) RemoveTenant(ctx context.Context, tenant string) error {
	keys := under(tenant)
	_, err := s.entries.db.exec(ctx, purging, `DELETE FROM suppressions WHERE key > $1 AND key < $2`, []byte(keys.after), []byte(keys.before))
	return err
}

// Each implements suppression.Store.
func (s *Suppressions) Each(ctx context.Context, visit func(suppression.Entry) error) error {
	return each(ctx, s.entries, keyRange{}, visit)
}
