package storetest

import (
	"errors"
	"slices"
	"testing"
	"time"

	"relayd/internal/feedback/suppression"
	"relayd/message"
)

// Suppressions tests a store that is empty.
func Suppressions(t *testing.T, store suppression.Store) {
	ctx, now := t.Context(), time.Now().UTC().Truncate(time.Second)
	put := func(tenant, local string, reason suppression.Reason) suppression.Entry {
		t.Helper()
		entry := suppression.Entry{
			Tenant: tenant, Address: message.Address{Local: local, Domain: "b.example"}, Reason: reason, Time: now, QueueID: "Q1", Detail: "why",
		}
		noError(t, store.Put(ctx, entry))
		return entry
	}
	expectList := func(what, tenant, after string, limit int, want ...suppression.Entry) {
		t.Helper()
		got, err := store.List(ctx, tenant, after, limit)
		if err != nil || !slices.EqualFunc(got, want, sameEntry) {
			t.Errorf("%s: got %+v, %v, want %+v", what, got, err, want)
		}
	}

	put("t", "zoe", suppression.Bounce)
	// In byte order, which a database's collation would not give.
	dash, space, under := put("t", "a-z", suppression.Manual), put("t", "a b", suppression.Manual), put("t", "a_a", suppression.Manual)
	zoe, other := put("t", "Zoe", suppression.WrongRecipient), put("t2", "zoe", suppression.Unsubscribe)
	if got, found, err := store.Find(ctx, "t", "zoe@b.example"); !found || err != nil || !sameEntry(got, zoe) {
		t.Errorf("the replaced entry: %+v, %v, %v", got, found, err)
	}
	if _, found, err := store.Find(ctx, "t2", dash.Address.Key()); found || err != nil {
		t.Errorf("another tenant's entry: %v, %v", found, err)
	}
	expectList("the first page", "t", "", 2, space, dash)
	expectList("the last page", "t", dash.Address.Key(), 10, under, zoe)
	expectList("past the end", "t", zoe.Address.Key(), 10)

	if all := collect(t, store.Each); len(all) != 5 || !slices.ContainsFunc(all, func(e suppression.Entry) bool { return sameEntry(e, other) }) {
		t.Errorf("Each gave %+v", all)
	}
	stop := errors.New("stop")
	if err := store.Each(ctx, func(suppression.Entry) error { return stop }); !errors.Is(err, stop) {
		t.Errorf("Each hid its visitor's error: %v", err)
	}

	for _, want := range []bool{true, false} {
		if found, err := store.Remove(ctx, "t", "zoe@b.example"); found != want || err != nil {
			t.Errorf("Remove gave %v, %v, want %v", found, err, want)
		}
	}
	expectList("after Remove", "t", "", 10, space, dash, under)
	noError(t, store.RemoveTenant(ctx, "t"))
	expectList("a removed tenant", "t", "", 10)
	expectList("the tenant that stays", "t2", "", 10, other)
}

func sameEntry(got, want suppression.Entry) bool {
	got.Time = got.Time.UTC()
	return got == want
}
