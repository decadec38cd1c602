package pebblestore

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"relayd/dnspolicy"
	"relayd/internal/store/storetest"
)

func TestMTASTS(t *testing.T) { storetest.MTASTS(t, openMemory(t).MTASTS()) }

func TestDamagedMTASTSPolicyIsReplaced(t *testing.T) {
	db := openMemory(t)
	store := db.MTASTS()
	if err := db.pebble.Set(store.policies.valueKey([]byte("a.example")), []byte("0000{"), pebble.NoSync); err != nil {
		t.Fatal(err)
	}
	if got, err := store.LoadPolicy(t.Context(), "a.example"); got != nil || err != nil {
		t.Fatalf("got %+v, %v, want no policy", got, err)
	}
	if err := store.SavePolicy(t.Context(), "a.example", &dnspolicy.STSPolicy{ID: "new", Fetched: time.Now()}); err != nil {
		t.Fatal(err)
	}
	if got, err := store.LoadPolicy(t.Context(), "a.example"); err != nil || got == nil || got.ID != "new" {
		t.Fatalf("got %+v, %v, want the new policy", got, err)
	}
}
