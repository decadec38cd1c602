package pgstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"relayd/queue"
)

const (
	// chunkSize is what fits into one of the server's pages. It is part of the stored format.
	chunkSize = 8000
	// A part is the content that one statement writes or reads.
	partChunks = 16
	partSize   = partChunks * chunkSize
)

// bodyID names content apart from its message, so that an upload under an id that
// turns out to be taken harms nothing. It begins with the time, for the index's sake.
type bodyID = [16]byte

func newBodyID() (id bodyID) {
	binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixMicro()))
	rand.Read(id[8:])
	return id
}

// chunkColumns are rows of queue_chunks on their way to the database.
type chunkColumns struct {
	bodies             []bodyID
	numbers, checksums []int32
	data               [][]byte
}

func (c *chunkColumns) add(body bodyID, number int, part []byte) {
	for chunk := range slices.Chunk(part, chunkSize) {
		c.bodies, c.numbers = append(c.bodies, body), append(c.numbers, int32(number))
		c.checksums, c.data = append(c.checksums, int32(crc32.ChecksumIEEE(chunk))), append(c.data, chunk)
		number++
	}
}

func (c *chunkColumns) args() []any { return []any{c.bodies, c.numbers, c.checksums, c.data} }

func (s *queueStore) uploadPart(ctx context.Context, body bodyID, number int, part []byte) error {
	var chunks chunkColumns
	chunks.add(body, number, part)
	_, err := s.db.exec(ctx, quickly, `
		WITH counted AS (
			INSERT INTO queue_uploads AS u (body, chunks) VALUES (($1::uuid[])[1], cardinality($1))
			ON CONFLICT (body) DO UPDATE SET chunks = u.chunks + excluded.chunks, touched = now()
		)
		INSERT INTO queue_chunks SELECT unnest($1), unnest($2::integer[]), unnest($3::integer[]), unnest($4::bytea[])`,
		chunks.args()...)
	return err
}

// Content that has found its message is no longer among the uploads, and so is safe from these.
const (
	removeUploads      = `WITH gone AS (DELETE FROM queue_uploads WHERE `
	removeTheirContent = ` RETURNING body) DELETE FROM queue_chunks WHERE body = ANY (ARRAY(SELECT body FROM gone))`
)

func (s *queueStore) discardUpload(ctx context.Context, body bodyID) {
	if _, err := s.db.exec(ctx, quickly, removeUploads+`body = $1`+removeTheirContent, body); err != nil {
		s.db.log.Debug("store: content without a message is left to be removed later", "error", err)
	}
}

func (s *queueStore) removeAbandoned(ctx context.Context) error {
	_, err := s.db.exec(ctx, scanning, removeUploads+`touched < now() - interval '1 hour'`+removeTheirContent)
	return err
}

func (s *queueStore) Content(ctx context.Context, m *queue.Message) (io.ReadCloser, error) {
	if l := s.leases.find(m); l != nil {
		if content, ok := s.recent.get(l.body); ok {
			return io.NopCloser(bytes.NewReader(content)), nil
		}
	}
	r := &contentReader{ctx: ctx, db: s.db, id: m.ID, left: m.Size}
	if err := r.fetch(); err != nil {
		return nil, err
	}
	return io.NopCloser(r), nil
}

// contentReader holds one part at a time, and no connection in between.
type contentReader struct {
	ctx  context.Context
	db   *DB
	id   string
	next int   // the first chunk that is not fetched
	left int64 // bytes from there on
	part bytes.Buffer
	err  error
}

func (r *contentReader) Read(p []byte) (int, error) {
	if r.err == nil && r.part.Len() == 0 && r.left > 0 {
		r.err = r.fetch()
	}
	if r.err != nil {
		return 0, r.err
	}
	return r.part.Read(p)
}

func (r *contentReader) fetch() error {
	want := int(min(r.left, partSize))
	r.part.Reset()
	r.part.Grow(want)
	var found bool
	var checksum pgtype.Int4
	var data pgtype.DriverBytes
	err := r.db.query(r.ctx, quickly, `
		SELECT c.checksum, c.data FROM queue_messages m LEFT JOIN LATERAL (
			SELECT * FROM queue_chunks WHERE body = m.body AND number >= $2 AND number < $3 ORDER BY number
		) c ON true WHERE m.id = $1`,
		[]any{[]byte(r.id), r.next, r.next + partChunks}, []any{&checksum, &data}, func() error {
			if found = true; crc32.ChecksumIEEE(data) == uint32(checksum.Int32) {
				r.part.Write(data)
			}
			return nil
		})
	switch {
	case err != nil:
		return err
	case !found:
		return queue.ErrNotFound
	case r.part.Len() != want:
		return fmt.Errorf("%w: content from byte %d on is missing or altered", queue.ErrDamaged, int64(r.next)*chunkSize)
	}
	r.next, r.left = r.next+partChunks, r.left-int64(want)
	return nil
}
