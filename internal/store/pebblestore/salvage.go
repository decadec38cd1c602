package pebblestore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
)

// Salvaged is what Salvage saved, and what it could not.
type Salvaged struct {
	// Messages are whole.
	Messages int
	// CutShort are the ids of messages that lack content. An attempt holds them.
	CutShort []string
	// SetAside are the ids of messages whose records are unreadable.
	SetAside []string
	// Gaps names what else had an unreadable part.
	Gaps []string
}

// salvage is one run of Salvage.
type salvage struct {
	Salvaged
	ctx      context.Context
	from, to *DB
	tx       *queueTx
}

// Salvage copies all that can be read of the store in dir to a new one, which replaces
// newDir. It changes nothing in dir. After an error, what is in newDir must not be used.
func Salvage(ctx context.Context, dir, newDir string, options Options) (Salvaged, error) {
	from := newDB(dir, options)
	logs := &mendedLogs{FS: from.fs}
	from.fs, from.log = logs, slog.New(slog.DiscardHandler)
	defer from.Close()
	if err := from.openPebble(true); err != nil {
		return Salvaged{}, fmt.Errorf("open the store in %s: %w", dir, err)
	}
	if _, err := from.checkFormat(); err != nil && !pebble.IsCorruptionError(err) {
		return Salvaged{}, err
	}
	if err := from.fs.RemoveAll(newDir); err != nil { // under the lock, which keeps out a second run
		return Salvaged{}, err
	}
	to, err := Open(newDir, options)
	if err != nil {
		return Salvaged{}, err
	}
	s := &salvage{ctx: ctx, from: from, to: to, tx: &queueTx{batch: to.pebble.NewBatch()}}
	if logs.gaps > 0 {
		s.Gaps = append(s.Gaps, "the log of the latest writes, which may have held mail")
	}
	err = errors.Join(s.run(), s.tx.batch.Close(), to.Close())
	return s.Salvaged, err
}

func (s *salvage) run() error {
	// Every first byte is tried, so that a store without a name here is saved all the same.
	prefixes := []string{queueLooseEnds, queuePauses}
	for first := range 256 {
		if prefix := string([]byte{byte(first)}); prefix != queuePrefix && prefix != formatKey {
			prefixes = append(prefixes, prefix)
		}
	}
	for _, prefix := range prefixes {
		if gap, err := s.each(prefix, s.copy); err != nil {
			return err
		} else if gap {
			s.Gaps = append(s.Gaps, kindName(prefix))
		}
	}
	if err := s.copyMessages(); err != nil {
		return err
	}
	if err := s.tx.commit(pebble.Sync); err != nil {
		return err
	}
	return s.to.queue.reindex()
}

func kindName(prefix string) string {
	return cmp.Or(map[string]string{
		"a": "API tokens", "c": "used co-signatures", "f": "suppression lists and webhooks", "m": "the MTA-STS cache",
		"n": "tenants", "p": "scores and flow rules", "r": "replay counts", "t": "traces", "u": "quota counts",
		queueLooseEnds: "the list of mail that waits for a co-signature", queuePauses: "the queue's list of suspended tenants",
	}[prefix], fmt.Sprintf("the keys under %q", prefix))
}

func (s *salvage) copy(key, value []byte) error {
	s.tx.set(key, value)
	return s.tx.spill()
}

// each visits the keys of a kind before its first unreadable block, and those after its last.
func (s *salvage) each(prefix string, visit func(key, value []byte) error) (gap bool, err error) {
	lower, upper := []byte(prefix), prefixEnd([]byte(prefix))
	var last []byte
	all := func(key, value []byte) (bool, error) {
		last = append(last[:0], key...)
		return true, errors.Join(s.ctx.Err(), visit(key, value))
	}
	if err := s.from.scanRange(lower, upper, all); !pebble.IsCorruptionError(err) {
		return false, err
	}
	if last != nil {
		lower = append(bytes.Clone(last), 0)
	}
	if err := s.from.scanBack(lower, upper, all); !pebble.IsCorruptionError(err) {
		return true, err
	}
	return true, nil
}

// copyMessages goes by the digests as well as by the records. A scan cannot pass a
// damaged block, while a look-up still finds what other files hold within its span.
func (s *salvage) copyMessages() error {
	seen := map[string]bool{}
	once := func(prefix string, copyOne func(id string, value []byte) error) func(key, value []byte) error {
		return func(key, value []byte) error {
			id := string(key[len(prefix):])
			if seen[id] {
				return nil
			}
			seen[id] = true
			return copyOne(id, value)
		}
	}
	if _, err := s.each(queueSetAside, once(queueSetAside, s.setAside)); err != nil {
		return err
	}
	if gap, err := s.each(queueMessages, once(queueMessages, s.copyMessage)); err != nil || !gap {
		return err
	}
	gap, err := s.each(queueDigests, once(queueDigests, s.lookUp))
	// Digests that are half rebuilt do not name every message.
	if _, halfRebuilt, markErr := s.from.get([]byte(queueReindexing)); gap || halfRebuilt || markErr != nil {
		s.Gaps = append(s.Gaps, "both lists of the queue's messages, so some may be missing unnamed")
	}
	return err
}

func (s *salvage) lookUp(id string, _ []byte) error {
	record, found, err := s.from.get(idKey(queueMessages, id))
	switch {
	case pebble.IsCorruptionError(err):
		return s.setAside(id, nil)
	case err != nil || !found:
		return err
	}
	return s.copyMessage(id, record)
}

func (s *salvage) copyMessage(id string, record []byte) error {
	m, err := decodeRecord(id, record)
	if err != nil {
		return s.setAside(id, record)
	}
	size, err := s.copyContent(id)
	if err != nil {
		return err
	}
	if size == m.Size {
		s.Messages++
	} else {
		s.CutShort = append(s.CutShort, id)
	}
	return s.copy(idKey(queueMessages, id), record)
}

func (s *salvage) setAside(id string, record []byte) error {
	s.SetAside = append(s.SetAside, id)
	if _, err := s.copyContent(id); err != nil {
		return err
	}
	return s.copy(idKey(queueSetAside, id), record)
}

// copyContent stops at the first chunk that cannot be had.
func (s *salvage) copyContent(id string) (size int64, err error) {
	for number := 0; size == int64(number)*chunkSize; number++ {
		key := chunkKey(id, number)
		value, found, err := s.from.get(key)
		if err != nil && !pebble.IsCorruptionError(err) {
			return size, err
		}
		if !found {
			break
		}
		if err := s.copy(key, value); err != nil {
			return size, err
		}
		size += int64(len(value))
	}
	return size, nil
}
