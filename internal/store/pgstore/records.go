package pgstore

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// recordPage records are read by one statement, and prunePage removed.
	recordPage = 1000
	prunePage  = 10_000
)

// records is a table with the columns key, value and expires.
type records struct {
	db    *DB
	table string
}

// record is a row of such a table. An empty value stands for none.
type record struct {
	value   []byte
	expires time.Time // zero is never
}

// decode leaves target alone if there is no record.
func (r *record) decode(target any) error {
	if len(r.value) == 0 {
		return nil
	}
	if err := json.Unmarshal(r.value, target); err != nil {
		return fmt.Errorf("a stored %T is damaged: %w", target, err)
	}
	return nil
}

func (r *record) encode(value any, expires time.Time) (err error) {
	r.expires = expires
	r.value, err = json.Marshal(value)
	return err
}

func (t records) get(ctx context.Context, key string) (r record, err error) {
	err = t.db.query(ctx, quickly, `SELECT value FROM `+t.table+` WHERE key = $1`, []any{[]byte(key)}, []any{&r.value}, nil)
	return r, err
}

func (t records) getJSON(ctx context.Context, key string, target any) (found bool, err error) {
	r, err := t.get(ctx, key)
	if err != nil {
		return false, err
	}
	return len(r.value) > 0, r.decode(target)
}

// putJSON durably stores a record that does not expire.
func (t records) putJSON(ctx context.Context, key string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	_, err = t.db.exec(ctx, durably, `INSERT INTO `+t.table+` VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = $2`, []byte(key), data)
	return err
}

func (t records) remove(ctx context.Context, key string) (found bool, err error) {
	rows, err := t.db.exec(ctx, durably, `DELETE FROM `+t.table+` WHERE key = $1`, []byte(key))
	return rows > 0, err
}

// modify lets change edit the records with these keys, in a transaction of its own.
func (t records) modify(ctx context.Context, how mode, keys []string, change func(map[string]*record) error) error {
	return t.db.transact(ctx, how, func(ctx context.Context, conn *pgx.Conn) error { return t.modifyIn(ctx, conn, keys, change) })
}

// modifyIn locks in the order of the keys, which avoids deadlocks. To have a row to
// lock, it gives a new key an empty one, which has expired.
func (t records) modifyIn(ctx context.Context, conn *pgx.Conn, keys []string, change func(map[string]*record) error) error {
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	locked := make(map[string]*record, len(keys))
	var key []byte
	var row record
	var expires *time.Time
	err := eachRow(ctx, conn, `INSERT INTO `+t.table+` AS t SELECT unnest($1::bytea[]), '', 'epoch'
		ON CONFLICT (key) DO UPDATE SET value = t.value RETURNING key, value, expires`,
		[]any{byteStrings(keys)}, []any{&key, &row.value, &expires}, func() error {
			if row.expires = (time.Time{}); expires != nil {
				row.expires = *expires
			}
			locked[string(key)] = new(row)
			return nil
		})
	if err != nil {
		return err
	}
	if err := change(locked); err != nil {
		return err
	}
	values, ends := make([][]byte, len(keys)), make([]*time.Time, len(keys))
	for i, key := range keys {
		values[i], ends[i] = locked[key].value, nullIfZero(locked[key].expires)
	}
	_, err = conn.Exec(ctx, `INSERT INTO `+t.table+`
		SELECT key, coalesce(value, ''), expires FROM unnest($1::bytea[], $2::bytea[], $3::timestamptz[]) n (key, value, expires)
		ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires`, byteStrings(keys), values, ends)
	return err
}

func (t records) prune(ctx context.Context, now time.Time) error {
	return t.db.removeRows(ctx, t.table, `expires <= $1`, now)
}

// removeRows deletes in short transactions. It passes over rows that are locked,
// so that nodes which prune together wait neither for each other nor for mail.
func (db *DB) removeRows(ctx context.Context, table, condition string, args ...any) error {
	sql := fmt.Sprintf(`DELETE FROM %[1]s WHERE ctid = ANY (ARRAY(SELECT ctid FROM %[1]s WHERE %s LIMIT %d FOR UPDATE SKIP LOCKED))`,
		table, condition, prunePage)
	for {
		if rows, err := db.exec(ctx, scanning, sql, args...); rows < prunePage {
			return err
		}
	}
}

// keyRange is the keys above after and below before, if that is not empty.
type keyRange struct{ after, before string }

// under returns the keys that begin with a name and a NUL.
func under(name string) keyRange { return keyRange{name + "\x00", name + "\x01"} }

// page returns the first records of a range, and the last of their keys.
func page[T any](ctx context.Context, t records, keys keyRange, limit int) (values []T, last string, err error) {
	sql, args := `SELECT key, value FROM `+t.table+` WHERE value <> '' AND key > $2`, []any{max(limit, 0), []byte(keys.after)}
	if keys.before != "" {
		sql, args = sql+` AND key < $3`, append(args, []byte(keys.before))
	}
	var key, value []byte
	err = t.db.query(ctx, quickly, sql+` ORDER BY key LIMIT $1`, args, []any{&key, &value}, func() error { return appendJSON(&values, value) })
	return values, string(key), err
}

// each visits the records of a range in order. visit may call the database.
func each[T any](ctx context.Context, t records, keys keyRange, visit func(T) error) error {
	for {
		values, last, err := page[T](ctx, t, keys, recordPage)
		for i := 0; err == nil && i < len(values); i++ {
			err = visit(values[i])
		}
		if err != nil || len(values) < recordPage {
			return err
		}
		keys.after = last
	}
}

func appendJSON[T any](list *[]T, value []byte) error {
	*list = append(*list, *new(T))
	return (&record{value: value}).decode(&(*list)[len(*list)-1])
}
