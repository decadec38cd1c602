package pgstore

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"relayd/internal/trace"
)

// Traces implements trace.Store. A row costs far more than a byte does, so events
// are stored in blocks, and the index names blocks. Both are keyed by the hour first,
// so that writing touches only that hour's pages. Readers check the events
// themselves, so hashes may collide.
type Traces struct {
	db     *DB
	counts records // by tenant, NUL and minute; a trace.Counts
}

// Traces returns the store of trace events.
func (db *DB) Traces() *Traces { return &Traces{db, records{db, "trace_counts"}} }

const traceBlockSize = 32 << 10

// What a hash in the index is of.
const (
	byQueueID = "q" // any event
	byTerm    = "w" // one that opens a story
	byTenant  = "n" // likewise, and under "" each one
)

func traceHash(by, text string) int64 {
	h := fnv.New64a()
	h.Write([]byte(by + text))
	return int64(h.Sum64())
}

func traceHour(t time.Time) int32 { return int32(t.Unix() / 3600) }

func countsKey(tenant string, t time.Time) string {
	return fmt.Sprintf("%s\x00%011d", tenant, max(t.Unix()/60, 0))
}

type traceBlock struct {
	hour   int32
	events []byte
	hashes []int64
}

func (b *traceBlock) add(e *trace.Event) {
	b.events, b.hashes = e.Encode(b.events), append(b.hashes, traceHash(byQueueID, e.QueueID))
	if e.Opens() {
		b.hashes = append(b.hashes, traceHash(byTenant, ""), traceHash(byTenant, e.Tenant))
		for term := range e.Terms() {
			b.hashes = append(b.hashes, traceHash(byTerm, term))
		}
	}
}

func traceBlocks(events []trace.Event) (blocks []*traceBlock) {
	open := map[int32]*traceBlock{}
	for i := range events {
		hour := traceHour(events[i].Time)
		if b := open[hour]; b == nil || len(b.events) >= traceBlockSize {
			open[hour] = &traceBlock{hour: hour}
			blocks = append(blocks, open[hour])
		}
		open[hour].add(&events[i])
	}
	return blocks
}

func queueTraceBlocks(batch *pgx.Batch, events []trace.Event) {
	for _, b := range traceBlocks(events) {
		slices.Sort(b.hashes)
		batch.Queue(`WITH b AS (INSERT INTO trace_blocks (hour, events) VALUES ($1, $2) RETURNING block)
			INSERT INTO trace_index SELECT unnest($3::bigint[]), block, $1 FROM b`, b.hour, b.events, slices.Compact(b.hashes))
	}
}

// Append stores events and adds counts, unsynced.
func (t *Traces) Append(ctx context.Context, events []trace.Event, counts []trace.Counts) error {
	var batch pgx.Batch
	queueTraceBlocks(&batch, events)
	return t.db.transact(ctx, quickly, func(ctx context.Context, conn *pgx.Conn) error {
		if err := conn.SendBatch(ctx, &batch).Close(); err != nil || len(counts) == 0 {
			return err
		}
		return t.addCounts(ctx, conn, counts)
	})
}

// A count's expiry is its own time, which Prune compares with the end of retention.
func (t *Traces) addCounts(ctx context.Context, conn *pgx.Conn, counts []trace.Counts) error {
	added := make(map[string]trace.Counts, len(counts))
	for _, c := range counts {
		added[countsKey(c.Tenant, c.Time)] = c
	}
	return t.counts.modifyIn(ctx, conn, slices.Collect(maps.Keys(added)), func(locked map[string]*record) error {
		for key, c := range added {
			sum := trace.Counts{Time: c.Time, Tenant: c.Tenant}
			if err := locked[key].decode(&sum); err != nil {
				return err
			}
			sum.Add(c)
			if err := locked[key].encode(sum, c.Time); err != nil {
				return err
			}
		}
		return nil
	})
}

// Counts returns a tenant's minutes.
func (t *Traces) Counts(ctx context.Context, tenant string, from, to time.Time) (minutes []trace.Counts, err error) {
	keys := keyRange{countsKey(tenant, from.Add(-time.Minute)), countsKey(tenant, to.Add(time.Minute))}
	err = each(ctx, t.counts, keys, func(c trace.Counts) error {
		if !c.Time.Before(from) && c.Time.Before(to) {
			minutes = append(minutes, c)
		}
		return nil
	})
	return minutes, err
}

// Prune removes the hours that ended by before.
func (t *Traces) Prune(ctx context.Context, before time.Time) error {
	return errors.Join(
		t.db.removeRows(ctx, "trace_index", `hour < $1`, traceHour(before)),
		t.db.removeRows(ctx, "trace_blocks", `hour < $1`, traceHour(before)),
		t.counts.prune(ctx, before.Add(-time.Minute)))
}
