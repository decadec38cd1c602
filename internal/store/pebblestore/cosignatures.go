package pebblestore

import (
	"context"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Cosignatures remembers on which connection each SERCI co-signature was accepted.
type Cosignatures struct{ used expiring }

// Cosignatures returns the store of used co-signatures. The value holds the
// lock that makes it atomic: make one for a DB, and share it.
func (db *DB) Cosignatures() *Cosignatures {
	return &Cosignatures{expiring{db, "c", new(sync.Mutex)}}
}

// Use reports whether the co-signature is new, or was first used on this same
// connection. It is remembered until a Prune after expires. The connection's
// name must be unique across restarts.
//
// The write is not synced, and need not be. Pebble has one log and recovers a
// prefix of it, so the next synced write makes this one durable too. The caller
// makes one before the co-signature has any effect: in early mode the message,
// in late mode the verdict that ends its wait. A crash before that forgets the
// use, but then no message has passed by it either.
func (c *Cosignatures) Use(_ context.Context, id []byte, connection string, expires time.Time) (fresh bool, err error) {
	err = c.used.update(pebble.NoSync, func(batch *pebble.Batch) error {
		record, err := c.used.get(id)
		if err != nil || record.found && string(record.value) != connection {
			return err
		}
		fresh = true
		return c.used.put(batch, record, []byte(connection), expires)
	})
	return fresh && err == nil, err
}

// Prune forgets the co-signatures that have expired.
func (c *Cosignatures) Prune(ctx context.Context, now time.Time) error { return c.used.prune(ctx, now) }
