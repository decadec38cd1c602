package pebblestore

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// withLog returns an open store whose log holds so many synced writes, each longer than a block.
// Pebble begins another log after seven.
func withLog(t testing.TB, fs vfs.FS, writes byte) *DB {
	db := openOn(t, fs)
	for i := range writes {
		mustSucceed(t, db.pebble.Set([]byte{'x', i}, make([]byte, logBlock+100), pebble.Sync))
	}
	return db
}

// breakLog damages the header of a block of the newest log.
func breakLog(t *testing.T, fs *vfs.MemFS, dir string, block int) {
	name, _, _, err := newestLog(fs, dir)
	mustSucceed(t, err)
	log, err := fs.UnsafeGetFileDataBuffer(name)
	mustSucceed(t, err)
	log[block*logBlock+6] ^= 0x80
}

func TestSalvageReadsPastDamageInTheLog(t *testing.T) {
	const messages = 60
	d, db := fillStore(t, messages)
	mustSucceed(t, db.Close())
	breakLog(t, d.fs, "store", 1)
	d.expectAdvice(t)
	found, db := d.salvage(t)
	ids := deliverable(t, db)
	if len(found.Gaps) != 1 || len(ids) != found.Messages || len(ids) < messages-logBlock/damageSize || !slices.Contains(ids, d.ids[messages-1]) {
		t.Errorf("%d messages can be delivered, of %+v; want all but one block's, and the last", len(ids), found)
	}
}

func TestDamageAmongLargeWritesIsNotTakenForTheLogsEnd(t *testing.T) {
	d := damagedStore{fs: vfs.NewMem()}
	mustSucceed(t, withLog(t, d.fs, 7).Close())
	breakLog(t, d.fs, "store", 2)
	d.expectAdvice(t)
	if found, db := d.salvage(t); len(found.Gaps) != 1 || len(queueKeys(t, db, "x")) != 5 {
		t.Errorf("saved %q with %+v, want all but the two writes in that block", queueKeys(t, db, "x"), found)
	}
}

func TestAHoleInUnsyncedWritesIsNoDamage(t *testing.T) {
	fs := vfs.NewMem()
	db := withLog(t, fs, 2)
	for i := range byte(5) {
		mustSucceed(t, db.pebble.Set([]byte{'y', i}, make([]byte, logBlock), pebble.NoSync))
	}
	mustSucceed(t, db.Close())
	breakLog(t, fs, "store", 3)
	if keys := queueKeys(t, openOn(t, fs), "x"); len(keys) != 2 {
		t.Errorf("got %q, want the synced writes", keys)
	}
}

func TestACheckpointsLogEndsWhereItWasOvertaken(t *testing.T) {
	fs := vfs.NewMem()
	db := withLog(t, fs, 7)
	mustSucceed(t, errors.Join(db.Checkpoint("overtaken"), db.Checkpoint("damaged")))
	breakLog(t, fs, "overtaken", 2)
	mustSucceed(t, db.trimCopiedLog("overtaken"))
	if keys := queueKeys(t, openAt(t, "overtaken", Options{FS: fs}), "x"); len(keys) != 1 {
		t.Errorf("got %q, want the write before the hole", keys)
	}

	breakLog(t, fs, "store", 2)
	breakLog(t, fs, "damaged", 2)
	mustSucceed(t, db.trimCopiedLog("damaged"))
	if _, err := Open("damaged", Options{FS: fs}); !pebble.IsCorruptionError(err) {
		t.Errorf("got %v, want the original's damage to show", err)
	}
}

// logDamage returns a check of what the parser makes of a real log with these bits flipped.
func logDamage(t testing.TB) func(t *testing.T, at uint32, flips []byte) {
	fs := vfs.NewMem()
	withLog(t, fs, 7)
	_, number, sound, err := newestLog(fs, "store")
	mustSucceed(t, err)
	return func(t *testing.T, at uint32, flips []byte) {
		log, first := slices.Clone(sound), len(sound)
		start := int(at) % len(log)
		for i, bits := range flips[:min(len(flips), len(log)-start, 100)] {
			if log[start+i] ^= bits; bits != 0 {
				first = min(first, start+i)
			}
		}
		length, refused := soundLength(log, number), syncedPastDamage(log, number)
		if length > first || length <= first-logBlock || first == len(log) && length != first {
			t.Errorf("%d bytes are sound, with the first change at %d of %d", length, first, len(log))
		}
		if first < 2*logBlock && !refused || first >= len(log)-logBlock && refused {
			t.Errorf("a change at %d of %d is taken for damage: %t", first, len(log), refused)
		}
	}
}

func TestLogDamageIsFoundWhereItIs(t *testing.T) {
	check, random := logDamage(t), rand.New(rand.NewPCG(1, 2))
	for range 50 {
		check(t, random.Uint32(), []byte{1 << random.IntN(8)})
	}
}

func FuzzLogDamage(f *testing.F) {
	f.Add(uint32(0), []byte{})
	f.Add(uint32(logBlock+4), []byte{0xff, 0xff})
	f.Fuzz(logDamage(f))
}
