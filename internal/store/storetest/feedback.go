package storetest

import (
	"context"
	"reflect"
	"testing"
	"time"

	"relayd/internal/feedback"
	"relayd/internal/feedback/suppression"
	"relayd/message"
)

// Feedback tests a store that is empty.
func Feedback(t *testing.T, store feedback.Store) {
	ctx, now := t.Context(), time.Now().UTC().Truncate(time.Second)
	save := func(id, tenant string, lifetime time.Duration, reported ...suppression.Reason) *feedback.Copy {
		t.Helper()
		c := feedback.Copy{
			ID: []byte(id), Tenant: tenant, QueueID: "Q1", MessageID: "<1@a.example>", Expires: now.Add(lifetime), Reported: reported,
			Sender: message.Address{Local: "Shop", Domain: "a.example"}, Recipient: message.Address{Local: "Zoe", Domain: "b.example"},
		}
		noError(t, store.Save(ctx, c))
		return &c
	}
	expect := func(what, id string, want *feedback.Copy) {
		t.Helper()
		got, found, err := store.Find(ctx, []byte(id))
		got.Expires = got.Expires.UTC()
		if err != nil || found != (want != nil) || found && !reflect.DeepEqual(got, *want) {
			t.Errorf("%s: got %+v, %v, %v, want %+v", what, got, found, err, want)
		}
	}

	const binary = "\x00\xff"
	expect("before any save", binary, nil)
	expect("after a save", binary, save(binary, "t", time.Hour))
	renewed := save(binary, "t", 48*time.Hour, suppression.Unsubscribe)
	expect("replaced", binary, renewed)
	save("brief", "t", time.Hour)
	other := save("other", "t2", 48*time.Hour)

	noError(t, store.Prune(ctx, now.Add(2*time.Hour)))
	expect("expired and pruned", "brief", nil)
	expect("renewed before the prune", binary, renewed)

	noError(t, store.RemoveTenant(ctx, "t"))
	expect("of a removed tenant", binary, nil)
	all := collect(t, store.Each)
	if len(all) != 1 {
		t.Fatalf("Each gave %+v", all)
	}
	noError(t, store.RemoveTenant(ctx, "t2"))
	noError(t, store.Save(ctx, all[0]))
	expect("read out and put in again", "other", other)
}

// collect returns what a store's Each visits.
func collect[Record any](t *testing.T, each func(context.Context, func(Record) error) error) (all []Record) {
	t.Helper()
	noError(t, each(t.Context(), func(record Record) error {
		all = append(all, record)
		return nil
	}))
	return all
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
