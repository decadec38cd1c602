package pgstore

import (
	"context"
	"time"
)

// Cosignatures remembers on which connection each SERCI co-signature was accepted.
type Cosignatures struct{ used records }

// Cosignatures returns the store of used co-signatures.
func (db *DB) Cosignatures() *Cosignatures { return &Cosignatures{records{db, "cosignatures"}} }

// Use reports whether the co-signature is new, or was first used on this same
// connection. It is remembered until a Prune after expires. The connection's name
// must be unique across nodes and restarts.
//
// Other nodes see the use at once. It is not synced: the server has one log, and
// the message's own commit follows it there.
func (c *Cosignatures) Use(ctx context.Context, id []byte, connection string, expires time.Time) (fresh bool, err error) {
	rows, err := c.used.db.exec(ctx, quickly, `INSERT INTO cosignatures AS c VALUES ($1, $2, $3)
		ON CONFLICT (key) DO UPDATE SET expires = greatest(c.expires, $3) WHERE c.value = $2`, id, []byte(connection), expires)
	return rows > 0, err
}

// Prune forgets the co-signatures that have expired.
func (c *Cosignatures) Prune(ctx context.Context, now time.Time) error { return c.used.prune(ctx, now) }
