package pebblestore

import (
	"errors"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// openMemory returns an empty store that lasts as long as the test.
func openMemory(t testing.TB) *DB {
	t.Helper()
	return openOn(t, vfs.NewMem())
}

// openOn opens the store on fs. The test may close it early to open it again.
func openOn(t testing.TB, fs vfs.FS) *DB {
	t.Helper()
	return openAt(t, "store", Options{FS: fs})
}

func openAt(t testing.TB, dir string, options Options) *DB {
	t.Helper()
	db, err := Open(dir, options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := db.Close(); err != nil {
			t.Error(err)
		}
	})
	return db
}

func TestOpenTwice(t *testing.T) {
	dir := t.TempDir()
	openAt(t, dir, Options{})
	if _, err := Open(dir, Options{}); !errors.Is(err, ErrLocked) {
		t.Fatalf("got %v, want ErrLocked", err)
	}
}

func TestOpenRefusesNewerFormat(t *testing.T) {
	fs := vfs.NewMem()
	db := openOn(t, fs)
	if err := errors.Join(db.putJSON([]byte(formatKey), formatVersion+1, pebble.Sync), db.Close()); err != nil {
		t.Fatal(err)
	}
	for range 2 { // the first refusal must let go of the lock
		if _, err := Open("store", Options{FS: fs}); !errors.Is(err, ErrNewerFormat) {
			t.Fatalf("got %v, want ErrNewerFormat", err)
		}
	}
}

func TestCheckpointHoldsUnsyncedWrites(t *testing.T) {
	fs := vfs.NewMem()
	db := openOn(t, fs)
	for _, key := range []string{"x\xfe", "x\xff", "x\xff1", "y"} {
		if err := db.putJSON([]byte(key), 1, pebble.NoSync); err != nil {
			t.Fatal(err)
		}
	}
	if err := db.Checkpoint("backup"); err != nil {
		t.Fatal(err)
	}
	var keys []string
	err := openAt(t, "backup", Options{FS: fs}).scan([]byte("x\xff"), func(key, _ []byte) (bool, error) {
		keys = append(keys, string(key))
		return true, nil
	})
	if want := []string{"x\xff", "x\xff1"}; err != nil || !slices.Equal(keys, want) {
		t.Fatalf("got %q, %v; want %q", keys, err, want)
	}
}
