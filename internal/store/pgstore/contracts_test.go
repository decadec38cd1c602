//go:build interop

package pgstore

import (
	"testing"

	"relayd/internal/reputation"
	"relayd/internal/store/pgstore/pgtest"
	"relayd/internal/store/storetest"
	"relayd/internal/trace"
	"relayd/queue"
)

const testSecret = "the cluster's own secret"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// openNode opens a DB that closes with the test.
func openNode(t testing.TB, url string, options Options) *DB {
	t.Helper()
	options.Secret = []byte(testSecret)
	db, err := Open(t.Context(), url, options)
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

func TestContracts(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	open := func(t *testing.T) *DB { return openNode(t, pgtest.URL(server.NewDatabase(), server), Options{}) }
	for name, contract := range map[string]func(*testing.T){
		"queue": func(t *testing.T) {
			storetest.Queue(t, func(t *testing.T) (node, peer queue.Store) {
				url := pgtest.URL(server.NewDatabase(), server)
				return openNode(t, url, Options{}).Queue(), openNode(t, url, Options{}).Queue()
			})
		},
		"reputation": func(t *testing.T) {
			storetest.Reputation(t, func(t *testing.T) reputation.Store { return open(t).Reputation() })
		},
		"traces":        func(t *testing.T) { storetest.Traces(t, func(t *testing.T) trace.Store { return open(t).Traces() }) },
		"co-signatures": func(t *testing.T) { storetest.Cosignatures(t, open(t).Cosignatures()) },
		"replay counts": func(t *testing.T) { storetest.ReplayCounts(t, open(t).ReplayCounts()) },
		"MTA-STS":       func(t *testing.T) { storetest.MTASTS(t, open(t).MTASTS()) },
		"tenants":       func(t *testing.T) { storetest.Tenants(t, open(t).Tenants()) },
		"tokens":        func(t *testing.T) { storetest.Tokens(t, open(t).Tokens()) },
		"quotas":        func(t *testing.T) { storetest.Quotas(t, open(t).Quotas()) },
		"suppressions":  func(t *testing.T) { storetest.Suppressions(t, open(t).Suppressions()) },
		"feedback":      func(t *testing.T) { storetest.Feedback(t, open(t).Feedback()) },
		"webhooks":      func(t *testing.T) { storetest.Webhooks(t, open(t).Webhooks()) },
	} {
		t.Run(name, contract)
	}
}
