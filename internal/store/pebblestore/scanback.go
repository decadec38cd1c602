package pebblestore

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
)

// scanBack is scanRange from the last key to the first.
func (db *DB) scanBack(lower, upper []byte, visit visitor) error {
	iter, err := db.pebble.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	if err != nil {
		return err
	}
	for more := iter.Last(); more; more = more && iter.Prev() {
		value, err := iter.ValueAndErr()
		if err == nil {
			more, err = visit(iter.Key(), value)
		}
		if err != nil {
			return errors.Join(err, iter.Close())
		}
	}
	return iter.Close()
}
