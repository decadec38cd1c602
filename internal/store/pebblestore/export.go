package pebblestore

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"time"

	"relayd/internal/feedback"
	"relayd/internal/feedback/suppression"
	"relayd/internal/feedback/webhook"
	"relayd/internal/reputation"
	"relayd/internal/store/migrate"
	"relayd/internal/trace"
)

// exported is one kind of record. decode is given the key without the prefix, and
// may keep both arguments. It returns nil for a key of another kind.
type exported struct {
	kind   string
	prefix []byte
	decode func(key, value []byte) (any, error)
}

// Export visits all but messages and tenants, which their own stores can list.
func (db *DB) Export(ctx context.Context, visit func(migrate.Record) error) error {
	for _, e := range db.exports() {
		err := db.scan(e.prefix, func(key, value []byte) (bool, error) {
			r := migrate.Record{Kind: e.kind, Origin: slices.Concat(key, value)}
			if r.Value, r.Damage = e.decode(r.Origin[len(e.prefix):len(key)], r.Origin[len(key):]); r.Value == nil && r.Damage == nil {
				return true, ctx.Err()
			}
			return true, visit(r)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// exports must name every store of this package.
func (db *DB) exports() []exported {
	scores, sts := db.Reputation(), db.MTASTS()
	return []exported{
		{"API tokens", []byte(tokensByName), func(key, value []byte) (any, error) {
			var record tokenRecord
			err := decodeJSON(key, value, &record)
			return migrate.Token(record), err
		}},
		{"paused tenants", []byte(queuePauses), func(key, _ []byte) (any, error) { return migrate.PausedTenant(key), nil }},
		{"quota counts", quotaKey(""), func(key, value []byte) (any, error) {
			q := migrate.Quota{Tenant: string(key)}
			err := decodeJSON(key, value, &q.Tally)
			return q, err
		}},
		{"suppressed addresses", []byte(suppressionPrefix), exportJSON[suppression.Entry]},
		{"webhook events", []byte(webhookPrefix), exportJSON[webhook.Call]},
		{"flow rules", []byte(flowRulePrefix), exportJSON[reputation.Rule]},
		db.Feedback().copies.export("feedback tokens", func(r migrate.Expiring) (any, error) { return exportJSON[feedback.Copy](r.ID, r.Value) }),
		db.Cosignatures().used.export("used co-signatures", func(r migrate.Expiring) (any, error) { return migrate.Cosignature(r), nil }),
		db.ReplayCounts().records.export("replay counts", func(r migrate.Expiring) (any, error) { return migrate.ReplayCount(r), nil }),
		scores.reports.export("spam reports", func(r migrate.Expiring) (any, error) { return migrate.SpamReport(r), nil }),
		scores.tallies.export("reputation scores", exportScore),
		scores.allowances.export("flow allowances", exportSpent),
		sts.policies.export("MTA-STS policies", func(r migrate.Expiring) (any, error) {
			if policy := sts.decode(expiringRecord{id: r.ID, value: r.Value, found: true}); policy != nil {
				return migrate.Policy{Domain: string(r.ID), Policy: policy}, nil
			}
			return nil, errUnreadable
		}),
		exportTraces("blocks of traces", 'b', func(_, value []byte) (any, error) { return trace.Decode(value) }),
		exportTraces("counts by the minute", 'c', exportJSON[trace.Counts]),
	}
}

var errUnreadable = errors.New("the stored record is damaged")

func exportJSON[T any](key, value []byte) (any, error) {
	var record T
	err := decodeJSON(key, value, &record)
	return record, err
}

func (e expiring) export(kind string, decode func(migrate.Expiring) (any, error)) exported {
	return exported{kind, e.valueKey(nil), func(id, value []byte) (any, error) {
		record, err := e.decode(e.valueKey(id), value)
		if err != nil {
			return nil, err
		}
		return decode(migrate.Expiring{ID: id, Value: record.value, Expires: time.Unix(60*int64(record.minute), 0)})
	}}
}

func exportScore(r migrate.Expiring) (any, error) {
	kind, name, _ := strings.Cut(string(r.ID), "\x00")
	score := migrate.Score{Subject: reputation.Subject{Kind: reputation.Kind(kind), Name: name}}
	err := decodeJSON(r.ID, r.Value, &score.Tally)
	return score, err
}

func exportSpent(r migrate.Expiring) (any, error) {
	const timeSize = 8
	messages, size := binary.Uvarint(r.Value)
	if size <= 0 || len(r.ID) < timeSize {
		return nil, errUnreadable
	}
	return migrate.Spent{Flow: string(r.ID[timeSize:]), Ends: time.Unix(int64(binary.BigEndian.Uint64(r.ID)), 0), Messages: int(messages)}, nil
}

func exportTraces(kind string, part byte, decode func(key, value []byte) (any, error)) exported {
	const hourSize = 4
	return exported{kind, []byte(tracePrefix), func(key, value []byte) (any, error) {
		if len(key) <= hourSize || key[hourSize] != part {
			return nil, nil
		}
		return decode(key, value)
	}}
}
