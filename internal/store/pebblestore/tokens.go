package pebblestore

import (
	"context"
	"errors"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"relayd/internal/admin/apitoken"
)

const (
	tokensByName = "an" // + name: a tokenRecord
	tokensByHash = "ah" // + hash: the apitoken.Token
)

// Tokens keeps the admin API's tokens, as an apitoken.Store.
type Tokens struct {
	db      *DB
	writing sync.Mutex
}

type tokenRecord struct {
	apitoken.Token
	Hash string `json:"hash"`
}

// Tokens returns the store of API tokens. The value holds the lock that makes it
// atomic: make one for a DB, and share it.
func (db *DB) Tokens() *Tokens { return &Tokens{db: db} }

// Add implements apitoken.Store.
func (t *Tokens) Add(_ context.Context, token apitoken.Token, hash string) error {
	return t.write(func(batch *pebble.Batch) error {
		if _, found, err := t.db.get([]byte(tokensByName + token.Name)); err != nil {
			return err
		} else if found {
			return apitoken.ErrExists
		}
		return errors.Join(
			setJSON(batch, []byte(tokensByName+token.Name), tokenRecord{token, hash}, nil),
			setJSON(batch, []byte(tokensByHash+hash), token, nil))
	})
}

// Find implements apitoken.Store.
func (t *Tokens) Find(_ context.Context, hash string) (token apitoken.Token, err error) {
	found, err := t.db.getJSON([]byte(tokensByHash+hash), &token)
	if err == nil && !found {
		err = apitoken.ErrNotFound
	}
	return token, err
}

// List implements apitoken.Store.
func (t *Tokens) List(context.Context) (tokens []apitoken.Token, err error) {
	err = t.each(func(record tokenRecord) error {
		tokens = append(tokens, record.Token)
		return nil
	})
	return tokens, err
}

// Remove implements apitoken.Store.
func (t *Tokens) Remove(_ context.Context, name string) error {
	return t.write(func(batch *pebble.Batch) error {
		var record tokenRecord
		if found, err := t.db.getJSON([]byte(tokensByName+name), &record); err != nil {
			return err
		} else if !found {
			return apitoken.ErrNotFound
		}
		return record.remove(batch)
	})
}

// RemoveTenant implements apitoken.Store.
func (t *Tokens) RemoveTenant(_ context.Context, tenant string) error {
	return t.write(func(batch *pebble.Batch) error {
		return t.each(func(record tokenRecord) error {
			if record.Tenant == "" || record.Tenant != tenant {
				return nil
			}
			return record.remove(batch)
		})
	})
}

func (r tokenRecord) remove(batch *pebble.Batch) error {
	return errors.Join(batch.Delete([]byte(tokensByName+r.Name), nil), batch.Delete([]byte(tokensByHash+r.Hash), nil))
}

func (t *Tokens) each(visit func(tokenRecord) error) error {
	return t.db.scan([]byte(tokensByName), func(key, value []byte) (bool, error) {
		var record tokenRecord
		if err := decodeJSON(key, value, &record); err != nil {
			return false, err
		}
		return true, visit(record)
	})
}

func (t *Tokens) write(fill func(*pebble.Batch) error) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	batch := t.db.pebble.NewBatch()
	defer batch.Close()
	if err := fill(batch); err != nil {
		return err
	}
	return batch.Commit(pebble.Sync)
}
