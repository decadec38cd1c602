package pgstore

import (
	"context"
	"encoding/json"

	"relayd/internal/admin/apitoken"
)

// Tokens keeps the admin API's tokens, as an apitoken.Store.
type Tokens struct{ db *DB }

// Tokens returns the store of API tokens.
func (db *DB) Tokens() *Tokens { return &Tokens{db} }

const insertToken = `INSERT INTO api_tokens VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`

// Add implements apitoken.Store.
func (t *Tokens) Add(ctx context.Context, token apitoken.Token, hash string) error {
	value, err := json.Marshal(token)
	if err != nil {
		return err
	}
	rows, err := t.db.exec(ctx, durably, insertToken, []byte(token.Name), []byte(hash), []byte(token.Tenant), value)
	if err == nil && rows == 0 {
		return apitoken.ErrExists
	}
	return err
}

// Find implements apitoken.Store.
func (t *Tokens) Find(ctx context.Context, hash string) (apitoken.Token, error) {
	tokens, err := t.read(ctx, `WHERE hash = $1`, []byte(hash))
	switch {
	case err != nil:
		return apitoken.Token{}, err
	case len(tokens) == 0:
		return apitoken.Token{}, apitoken.ErrNotFound
	}
	return tokens[0], nil
}

// List implements apitoken.Store.
func (t *Tokens) List(ctx context.Context) ([]apitoken.Token, error) {
	return t.read(ctx, `ORDER BY name`)
}

func (t *Tokens) read(ctx context.Context, clause string, args ...any) (tokens []apitoken.Token, err error) {
	var value []byte
	err = t.db.query(ctx, quickly, `SELECT token FROM api_tokens `+clause, args, []any{&value}, func() error { return appendJSON(&tokens, value) })
	return tokens, err
}

// Remove implements apitoken.Store.
func (t *Tokens) Remove(ctx context.Context, name string) error {
	rows, err := t.db.exec(ctx, durably, `DELETE FROM api_tokens WHERE name = $1`, []byte(name))
	if err == nil && rows == 0 {
		return apitoken.ErrNotFound
	}
	return err
}

// RemoveTenant implements apitoken.Store.
func (t *Tokens) RemoveTenant(ctx context.Context, tenant string) error {
	_, err := t.db.exec(ctx, durably, `DELETE FROM api_tokens WHERE tenant = $1 AND tenant <> ''`, []byte(tenant))
	return err
}
