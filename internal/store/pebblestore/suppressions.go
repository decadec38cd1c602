package pebblestore

import (
	"context"

	"github.com/cockroachdb/pebble/v2"

	"relayd/internal/feedback/suppression"
)

// suppressionPrefix + tenant + 0 + address key: a suppression.Entry.
const suppressionPrefix = "fs"

// Suppressions keeps tenants' suppression lists, as a suppression.Store.
type Suppressions struct{ db *DB }

// Suppressions returns the store of suppression lists.
func (db *DB) Suppressions() *Suppressions { return &Suppressions{db} }

func suppressionKey(tenant, key string) []byte {
	return []byte(suppressionPrefix + tenant + "\x00" + key)
}

// Put implements suppression.Store.
func (s *Suppressions) Put(_ context.Context, entry suppression.Entry) error {
	return s.db.putJSON(suppressionKey(entry.Tenant, entry.Address.Key()), entry, pebble.Sync)
}

// Find implements suppression.Store.
func (s *Suppressions) Find(_ context.Context, tenant, key string) (entry suppression.Entry, found bool, err error) {
	found, err = s.db.getJSON(suppressionKey(tenant, key), &entry)
	return entry, found, err
}

// List implements suppression.Store.
func (s *Suppressions) List(_ context.Context, tenant, after string, limit int) (entries []suppression.Entry, err error) {
	err = s.db.scanRange(suppressionKey(tenant, after+"\x00"), prefixEnd(suppressionKey(tenant, "")), func(key, value []byte) (bool, error) {
		var entry suppression.Entry
		err := decodeJSON(key, value, &entry)
		entries = append(entries, entry)
		return len(entries) < limit, err
	})
	return entries, err
}

// Remove implements suppression.Store.
func (s *Suppressions) Remove(_ context.Context, tenant, key string) (bool, error) {
	if _, found, err := s.db.get(suppressionKey(tenant, key)); !found || err != nil {
		return false, err
	}
	return true, s.db.pebble.Delete(suppressionKey(tenant, key), pebble.Sync)
}

// RemoveTenant implements suppression.Store.
func (s *Suppressions) RemoveTenant(_ context.Context, tenant string) error {
	prefix := suppressionKey(tenant, "")
	return s.db.pebble.DeleteRange(prefix, prefixEnd(prefix), pebble.Sync)
}

// Each implements suppression.Store.
func (s *Suppressions) Each(ctx context.Context, visit func(suppression.Entry) error) error {
	return visitJSON(ctx, s.db, suppressionPrefix, visit)
}

// visitJSON decodes each record under prefix, as it was when the call began.
func visitJSON[Record any](ctx context.Context, db *DB, prefix string, visit func(Record) error) error {
	return db.scan([]byte(prefix), func(key, value []byte) (bool, error) {
		var record Record
		if err := decodeJSON(key, value, &record); err != nil {
			return false, err
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}
		return true, visit(record)
	})
}
