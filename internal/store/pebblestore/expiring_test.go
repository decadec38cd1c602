package pebblestore

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"relayd/dkimreplay"
	"relayd/internal/reputation"
	"relayd/internal/store/storetest"
)

func TestCosignatures(t *testing.T) { storetest.Cosignatures(t, openMemory(t).Cosignatures()) }

func TestReplayCounts(t *testing.T) { storetest.ReplayCounts(t, openMemory(t).ReplayCounts()) }

func TestReputation(t *testing.T) {
	storetest.Reputation(t, func(t *testing.T) reputation.Store { return openMemory(t).Reputation() })
}

// Neither store syncs. Both count on the synced write of the message that follows.
func TestNextSyncedWriteSavesUsesAndCounts(t *testing.T) {
	fs := vfs.NewCrashableMem()
	db, now := openOn(t, fs), time.Now()
	sighting := dkimreplay.Sighting{Recipients: []uint32{1}, Time: now, Window: time.Hour, Keep: 10}
	_, useErr := db.Cosignatures().Use(t.Context(), []byte("id"), "before", now.Add(time.Hour))
	_, countErr := db.ReplayCounts().Count(t.Context(), sighting)
	if err := errors.Join(useErr, countErr, db.putJSON([]byte("x"), "the message", pebble.Sync)); err != nil {
		t.Fatal(err)
	}

	db = openOn(t, fs.CrashClone(vfs.CrashCloneCfg{}))
	if fresh, err := db.Cosignatures().Use(t.Context(), []byte("id"), "after", now.Add(time.Hour)); fresh || err != nil {
		t.Errorf("after a power loss, a used co-signature gave %v, %v", fresh, err)
	}
	sighting.Recipients = []uint32{2}
	if tally, err := db.ReplayCounts().Count(t.Context(), sighting); tally.Recipients != 2 || err != nil {
		t.Errorf("after a power loss, the second recipient gave %+v, %v", tally, err)
	}
}

func TestPruningLeavesNoKeys(t *testing.T) {
	db, now := openMemory(t), time.Now()
	store := db.Cosignatures()
	keys := func() (n int) {
		if err := db.scan([]byte("c"), func(_, _ []byte) (bool, error) { n++; return true, nil }); err != nil {
			t.Fatal(err)
		}
		return n
	}
	const records = pruneStep + 10
	for i := range 2 * records { // each is renewed once
		if _, err := store.Use(t.Context(), fmt.Append(nil, i%records), "one", now.Add(time.Duration(i)*time.Second)); err != nil {
			t.Fatal(err)
		}
	}
	if n := keys(); n != 2*records {
		t.Errorf("%d records have %d keys, want two each", records, n)
	}
	if err := store.Prune(t.Context(), now.Add(time.Hour)); err != nil || keys() != 0 {
		t.Errorf("pruning left %d keys, and gave %v", keys(), err)
	}
}

// BenchmarkCosignatures uses and, in the end, prunes each record.
func BenchmarkCosignatures(b *testing.B) {
	store, now := openAt(b, b.TempDir(), Options{}).Cosignatures(), time.Now()
	for i := range b.N {
		if _, err := store.Use(b.Context(), fmt.Appendf(nil, "%032x", uint64(i)*0x9e3779b97f4a7c15), "connection", now); err != nil {
			b.Fatal(err)
		}
	}
	used := b.Elapsed()
	if err := store.Prune(b.Context(), now.Add(time.Hour)); err != nil {
		b.Fatal(err)
	}
	b.ReportMetric(float64(b.Elapsed()-used)/float64(b.N), "prune-ns/op")
}
