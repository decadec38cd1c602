package pgstore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/jackc/pgx/v5"

	"relayd/internal/feedback"
	"relayd/internal/feedback/suppression"
	"relayd/internal/feedback/webhook"
	"relayd/internal/reputation"
	"relayd/internal/store/migrate"
	"relayd/internal/trace"
	"relayd/queue"
)

// Importer implements migrate.Importer.
type Importer struct{ db *DB }

// Importer returns the way in for a single node's data.
func (db *DB) Importer() *Importer { return &Importer{db} }

// errImported rolls back an import whose receipt is stored already.
var errImported = errors.New("this was imported before")

func storeReceipt(ctx context.Context, conn *pgx.Conn, receipt []byte) error {
	tag, err := conn.Exec(ctx, `INSERT INTO migration_receipts VALUES ($1) ON CONFLICT DO NOTHING`, receipt)
	if err == nil && tag.RowsAffected() == 0 {
		return errImported
	}
	return err
}

// Imported implements migrate.Importer.
func (i *Importer) Imported(ctx context.Context, receipt []byte) (found bool, err error) {
	err = i.db.query(ctx, quickly, `SELECT EXISTS (SELECT FROM migration_receipts WHERE receipt = $1)`, []any{receipt}, []any{&found}, nil)
	return found, err
}

// ImportMessage implements migrate.Importer.
func (i *Importer) ImportMessage(ctx context.Context, receipt []byte, m *queue.Message, content io.Reader) error {
	if err := i.db.queue.insert(ctx, &insertion{body: newBodyID(), receipt: receipt}, m, content); !errors.Is(err, errImported) {
		return err
	}
	return nil
}

// Import implements migrate.Importer.
func (i *Importer) Import(ctx context.Context, receipt []byte, values []any) error {
	load := &load{db: i.db, scores: map[reputation.Subject]reputation.Tally{}}
	for _, value := range values {
		if err := load.add(value); err != nil {
			return err
		}
	}
	err := i.db.transact(ctx, purging, func(ctx context.Context, conn *pgx.Conn) error {
		if err := storeReceipt(ctx, conn, receipt); err != nil {
			return err
		}
		return load.write(ctx, conn)
	})
	if errors.Is(err, errImported) {
		return nil
	}
	return err
}

// load is what one Import writes.
type load struct {
	db      *DB
	batch   pgx.Batch
	tenants *migrate.Tenants
	scores  map[reputation.Subject]reputation.Tally
	counts  []trace.Counts
}

func (l *load) add(value any) error {
	db := l.db
	switch v := value.(type) {
	case migrate.Tenants:
		l.tenants = &v
		return db.Tenants().queueRecords(&l.batch, v.Generation, v.Records)
	case migrate.Token:
		token, err := json.Marshal(v.Token)
		l.batch.Queue(insertToken, []byte(v.Name), []byte(v.Hash), []byte(v.Tenant), token)
		return err
	case migrate.PausedTenant:
		l.batch.Queue(`INSERT INTO queue_pauses VALUES ($1) ON CONFLICT DO NOTHING`, []byte(v))
	case migrate.Quota:
		return l.putJSON(db.quotas.tallies, v.Tenant, v.Tally, time.Time{})
	case suppression.Entry:
		return l.putJSON(db.Suppressions().entries, suppressionKey(v.Tenant, v.Address.Key()), v, time.Time{})
	case webhook.Call:
		l.batch.Queue(`WITH changes AS (
				INSERT INTO webhook_calls VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING RETURNING tenant, 1 AS calls
			), `+countCalls+` SELECT`, []byte(v.Tenant), []byte(v.ID), []byte(v.Body), v.Due, v.Expires, v.Attempts)
	case feedback.Copy:
		record, err := json.Marshal(v)
		l.batch.Queue(`INSERT INTO feedback_copies VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`, v.ID, record, v.Expires, []byte(v.Tenant))
		return err
	case migrate.Cosignature:
		l.put(db.Cosignatures().used, migrate.Expiring(v))
	case migrate.ReplayCount:
		l.put(db.ReplayCounts().counts, migrate.Expiring(v))
	case migrate.SpamReport:
		l.put(db.Reputation().reports, migrate.Expiring(v))
	case migrate.Score:
		l.scores[v.Subject] = v.Tally
	case reputation.Rule:
		return l.putJSON(db.Reputation().rules, v.Flow, v, time.Time{})
	case migrate.Spent:
		return l.putJSON(db.Reputation().allowances, allowanceKey(v.Flow, v.Ends), v.Messages, v.Ends)
	case migrate.Policy:
		return l.putJSON(db.MTASTS().policies, v.Domain, policyToStore(v.Policy), v.Policy.Expires())
	case []trace.Event:
		queueTraceBlocks(&l.batch, v)
	case trace.Counts:
		l.counts = append(l.counts, v)
	default:
		return fmt.Errorf("a %T cannot be imported", value)
	}
	return nil
}

func (l *load) put(t records, r migrate.Expiring) {
	l.batch.Queue(`INSERT INTO `+t.table+` VALUES ($1, coalesce($2::bytea, ''), $3) ON CONFLICT DO NOTHING`, r.ID, r.Value, nullIfZero(r.Expires))
}

func (l *load) putJSON(t records, key string, value any, expires time.Time) error {
	data, err := json.Marshal(value)
	l.put(t, migrate.Expiring{ID: []byte(key), Value: data, Expires: expires})
	return err
}

func (l *load) write(ctx context.Context, conn *pgx.Conn) (err error) {
	if l.tenants != nil {
		err = advanceGeneration(ctx, conn, l.tenants.Generation)
	}
	if err == nil {
		err = conn.SendBatch(ctx, &l.batch).Close()
	}
	if err == nil && len(l.scores) > 0 {
		err = l.db.Reputation().merge(ctx, conn, l.scores)
	}
	if err == nil && len(l.counts) > 0 {
		err = l.db.Traces().addCounts(ctx, conn, l.counts)
	}
	return err
}
