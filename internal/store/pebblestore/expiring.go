package pebblestore

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// expiring is a set of records that each end at some time. An index by that
// time lets prune read only what it removes:
//
//	prefix 'v' id         -> minute, value
//	prefix 'x' minute id  -> nothing
//
// minute is the end in Unix minutes, rounded up, as 4 big-endian bytes.
type expiring struct {
	db     *DB
	prefix string
	mu     *sync.Mutex // held from a get to the commit of its put
}

// expiringRecord is a record as get found it.
type expiringRecord struct {
	id     []byte
	value  []byte
	found  bool
	minute uint32
}

// pruneStep is how many records are removed while writers wait.
const pruneStep = 256

func (e expiring) valueKey(id []byte) []byte { return append([]byte(e.prefix+"v"), id...) }

func (e expiring) indexKey(minute uint32, id []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte(e.prefix+"x"), minute), id...)
}

func unixMinute(t time.Time) uint32 { return uint32(min(max(t.Unix()/60, 0), 1<<32-2)) }

// get also finds a record that has ended but is not yet pruned.
func (e expiring) get(id []byte) (expiringRecord, error) {
	key := e.valueKey(id)
	value, found, err := e.db.get(key)
	if !found || err != nil {
		return expiringRecord{id: id}, err
	}
	return e.decode(key, value)
}

func (e expiring) decode(key, value []byte) (expiringRecord, error) {
	if len(value) < 4 {
		return expiringRecord{}, fmt.Errorf("the stored record %q is damaged", key)
	}
	return expiringRecord{id: key[len(e.prefix)+1:], value: value[4:], found: true, minute: binary.BigEndian.Uint32(value)}, nil
}

// put replaces a record that get returned. It never brings its end forward.
func (e expiring) put(batch *pebble.Batch, old expiringRecord, value []byte, ends time.Time) error {
	minute := max(unixMinute(ends)+1, old.minute)
	if minute != old.minute {
		if old.found {
			if err := batch.Delete(e.indexKey(old.minute, old.id), nil); err != nil {
				return err
			}
		}
		if err := batch.Set(e.indexKey(minute, old.id), nil, nil); err != nil {
			return err
		}
	}
	return batch.Set(e.valueKey(old.id), slices.Concat(binary.BigEndian.AppendUint32(nil, minute), value), nil)
}

// update commits what change writes, under the lock, unless change fails.
func (e expiring) update(durability *pebble.WriteOptions, change func(*pebble.Batch) error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	batch := e.db.pebble.NewBatch()
	defer batch.Close()
	if err := change(batch); err != nil || batch.Empty() {
		return err
	}
	return batch.Commit(durability)
}

// prune removes the records that ended a minute or more before now.
func (e expiring) prune(ctx context.Context, now time.Time) error {
	return e.removeBefore(ctx, e.indexKey(unixMinute(now)+1, nil))
}

// trim removes all records but the keep that end last.
func (e expiring) trim(ctx context.Context, keep int) error {
	index := []byte(e.prefix + "x")
	var end []byte
	err := e.db.scanBack(index, prefixEnd(index), func(key, _ []byte) (bool, error) {
		if keep--; keep < 0 {
			end = slices.Concat(key, []byte{0})
		}
		return end == nil, nil
	})
	if err != nil || end == nil {
		return err
	}
	return e.removeBefore(ctx, end)
}

// removeBefore removes the records whose index keys are below end.
func (e expiring) removeBefore(ctx context.Context, end []byte) error {
	from := e.indexKey(0, nil)
	idStart := len(from)
	for removed := pruneStep; removed == pruneStep; {
		if err := ctx.Err(); err != nil {
			return err
		}
		removed = 0
		err := e.update(pebble.NoSync, func(batch *pebble.Batch) error {
			return e.db.scanRange(from, end, func(key, _ []byte) (bool, error) {
				if removed++; removed == pruneStep {
					from = slices.Clone(key)
				}
				if err := batch.Delete(key, nil); err != nil {
					return false, err
				}
				return removed < pruneStep, batch.Delete(e.valueKey(key[idStart:]), nil)
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
