package pebblestore

import (
	"cmp"
	"context"
	"encoding/binary"
	"hash/fnv"
	"slices"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"relayd/internal/trace"
)

// Traces implements trace.Store. A key costs Pebble far more than a byte does,
// so events are stored in blocks, and the index names blocks, not events.
// Everything lies under the hour of its time, so that compactions leave past
// hours alone and pruning is one range deletion:
//
//	't' hour 'b' block            -> events, as trace.Event.Encode writes them
//	't' hour 'i' hash block       -> nothing
//	't' hour 'c' tenant 0 minute  -> trace.Counts in JSON
//
// hour (Unix), block (from 1) and minute (Unix) have 4 big-endian bytes, hash 8.
// Readers check the events themselves, so hashes may collide.
type Traces struct {
	db *DB
	mu sync.Mutex // for numbering blocks and adding to counts
}

// Traces returns the store of trace events. The value holds the lock that makes
// it atomic: make one for a DB, and share it.
func (db *DB) Traces() *Traces { return &Traces{db: db} }

const (
	tracePrefix    = "t"
	traceBlockSize = 16 << 10
)

// What a hash in the index is of.
const (
	byQueueID = 'q' // any event
	byTerm    = 'w' // one that opens a story
	byTenant  = 'n' // likewise, and under "" each one
)

func traceHash(by byte, text string) uint64 {
	h := fnv.New64a()
	h.Write([]byte{by})
	h.Write([]byte(text))
	return h.Sum64()
}

func traceHour(t time.Time) uint32 { return unixMinute(t) / 60 }

func traceKey(hour uint32, part byte) []byte {
	return append(binary.BigEndian.AppendUint32(append(make([]byte, 0, 32), tracePrefix...), hour), part)
}

func traceBlockKey(hour, block uint32) []byte {
	return binary.BigEndian.AppendUint32(traceKey(hour, 'b'), block)
}

func traceIndexKey(hour uint32, hash uint64, block uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(traceKey(hour, 'i'), hash), block)
}

func traceCountsKey(hour uint32, tenant string, minute uint32) []byte {
	return binary.BigEndian.AppendUint32(append(traceKey(hour, 'c'), tenant+"\x00"...), minute)
}

// traceBlockOf returns the number with which a block's key or an index key ends.
func traceBlockOf(key []byte) uint32 { return binary.BigEndian.Uint32(key[len(key)-4:]) }

// Append stores events and adds counts, unsynced.
func (t *Traces) Append(_ context.Context, events []trace.Event, counts []trace.Counts) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	batch := t.db.pebble.NewBatchWithSize(256 * len(events))
	defer batch.Close()
	hours := map[uint32]bool{}
	for i := range events {
		if hour := traceHour(events[i].Time); !hours[hour] {
			hours[hour] = true
			if err := t.appendHour(batch, hour, events[i:]); err != nil {
				return err
			}
		}
	}
	if err := t.addCounts(batch, counts); err != nil {
		return err
	}
	return batch.Commit(pebble.NoSync)
}

type traceIndexEntry struct {
	hash  uint64
	block uint32
}

// appendHour writes those of the events that belong to the hour.
func (t *Traces) appendHour(batch *pebble.Batch, hour uint32, events []trace.Event) error {
	block, err := t.lastBlock(hour)
	if err != nil {
		return err
	}
	block++
	data := make([]byte, 0, 2*traceBlockSize)
	index := make([]traceIndexEntry, 0, 4*len(events))
	for i := range events {
		if traceHour(events[i].Time) != hour {
			continue
		}
		if len(data) >= traceBlockSize {
			if err := batch.Set(traceBlockKey(hour, block), data, nil); err != nil {
				return err
			}
			data, block = data[:0], block+1
		}
		data, index = events[i].Encode(data), indexEvent(index, &events[i], block)
	}
	// Sorting drops what a block repeats, and Pebble inserts sorted keys faster.
	slices.SortFunc(index, func(a, b traceIndexEntry) int {
		return cmp.Or(cmp.Compare(a.hash, b.hash), cmp.Compare(a.block, b.block))
	})
	err = batch.Set(traceBlockKey(hour, block), data, nil)
	for _, entry := range slices.Compact(index) {
		err = cmp.Or(err, batch.Set(traceIndexKey(hour, entry.hash, entry.block), nil, nil))
	}
	return err
}

func indexEvent(index []traceIndexEntry, e *trace.Event, block uint32) []traceIndexEntry {
	add := func(by byte, text string) { index = append(index, traceIndexEntry{traceHash(by, text), block}) }
	add(byQueueID, e.QueueID)
	if e.Opens() {
		add(byTenant, "")
		if e.Tenant != "" {
			add(byTenant, e.Tenant)
		}
		for term := range e.Terms() {
			add(byTerm, term)
		}
	}
	return index
}

func (t *Traces) lastBlock(hour uint32) (block uint32, err error) {
	blocks := traceKey(hour, 'b')
	err = t.db.scanBack(blocks, prefixEnd(blocks), func(key, _ []byte) (bool, error) {
		block = traceBlockOf(key)
		return false, nil
	})
	return block, err
}

func (t *Traces) addCounts(batch *pebble.Batch, counts []trace.Counts) error {
	for _, c := range counts {
		key := traceCountsKey(traceHour(c.Time), c.Tenant, unixMinute(c.Time))
		sum := trace.Counts{Time: c.Time, Tenant: c.Tenant}
		if _, err := t.db.getJSON(key, &sum); err != nil {
			return err
		}
		sum.Add(c)
		if err := setJSON(batch, key, sum, nil); err != nil {
			return err
		}
	}
	return nil
}

// Prune removes the hours that ended by before.
func (t *Traces) Prune(_ context.Context, before time.Time) error {
	end := traceKey(traceHour(before), 0)
	// Range deletions slow down readers until they are compacted, so write none in vain.
	return t.db.scanRange([]byte(tracePrefix), end, func(_, _ []byte) (bool, error) {
		return false, t.db.pebble.DeleteRange([]byte(tracePrefix), end, pebble.NoSync)
	})
}
