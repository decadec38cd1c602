package pgstore

import (
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"relayd/queue"
)

// delivery is what a row of queue_deliveries says of a message, apart from the lease.
// It can be compared with ==.
type delivery struct {
	lane                              queue.Lane
	due, notice, waiting, lastAttempt moment
	reply                             string
}

// moment is a time in Unix microseconds, or null.
type moment struct {
	micros int64
	valid  bool
}

func momentOf(t time.Time) moment { return moment{t.UnixMicro(), true} }

func (m moment) timestamp() pgtype.Timestamptz {
	return pgtype.Timestamptz{Time: time.UnixMicro(m.micros), Valid: m.valid}
}

// deliveriesOf returns a message's rows by destination.
func deliveriesOf(m *queue.Message) map[string]delivery {
	rows := map[string]delivery{}
	for i := range m.Recipients {
		r := &m.Recipients[i]
		row := rows[r.Destination]
		if !r.Done() {
			row.waiting = momentOf(m.Received)
			if tried := momentOf(r.LastAttempt); !r.LastAttempt.IsZero() && tried.micros >= row.lastAttempt.micros {
				row.lastAttempt, row.reply = tried, r.Reply
			}
		}
		rows[r.Destination] = row
	}
	for _, job := range m.Jobs() {
		row := rows[job.Destination]
		if job.Lane.Class == queue.ClassNotice {
			row.notice = momentOf(job.Due)
		} else {
			row.lane, row.due = job.Lane, momentOf(job.Due)
		}
		rows[job.Destination] = row
	}
	return rows
}

// laneKey names a lane within its tenant.
func laneKey(lane queue.Lane) []byte { return append([]byte{byte(lane.Class)}, lane.Destination...) }

func laneOf(tenant string, key []byte) queue.Lane {
	return queue.Lane{Tenant: tenant, Class: queue.Class(key[0]), Destination: string(key[1:])}
}

// deliveryColumns are rows on their way to the database.
type deliveryColumns struct {
	ids, destinations, tenants, lanes, replies [][]byte
	due, notice, waiting, lastAttempt          []pgtype.Timestamptz
}

// insertDeliveries takes deliveryColumns.args as its first arguments, and calls them d.
const insertDeliveries = `
	INSERT INTO queue_deliveries (id, destination, tenant, lane, reply, due, notice, waiting, last_attempt, timer)
	SELECT d.*, CASE WHEN d.due > $10 THEN d.due END FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bytea[], $5::bytea[],
		$6::timestamptz[], $7::timestamptz[], $8::timestamptz[], $9::timestamptz[]) d (id, destination, tenant, lane, reply, due)`

func (c *deliveryColumns) add(m *queue.Message, destination string, row delivery) {
	c.ids, c.destinations = append(c.ids, []byte(m.ID)), append(c.destinations, []byte(destination))
	c.tenants, c.lanes = append(c.tenants, []byte(m.Tenant)), append(c.lanes, laneKey(row.lane))
	c.replies = append(c.replies, []byte(row.reply))
	c.due, c.notice = append(c.due, row.due.timestamp()), append(c.notice, row.notice.timestamp())
	c.waiting, c.lastAttempt = append(c.waiting, row.waiting.timestamp()), append(c.lastAttempt, row.lastAttempt.timestamp())
}

func (c *deliveryColumns) args(now time.Time) []any {
	return []any{c.ids, c.destinations, c.tenants, c.lanes, c.replies, c.due, c.notice, c.waiting, c.lastAttempt, now}
}
