package pebblestore

import (
	"bytes"
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2/record"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
)

// mendedLogs is a file system on which Pebble's logs appear without their damaged
// blocks. Pebble itself refuses a whole store for one of those.
type mendedLogs struct {
	vfs.FS
	gaps int
	// torn says that the log last opened ends in the midst of a write, as only the newest may.
	torn bool
}

func (l *mendedLogs) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	number, _, isLog := wal.ParseLogFilename(l.PathBase(name))
	if !isLog {
		return l.FS.Open(name, options...)
	}
	log, err := readFile(l.FS, name)
	if err != nil {
		return nil, err
	}
	if l.torn {
		l.gaps++
	}
	var mended bytes.Buffer
	out := record.NewWriter(&mended)
	for {
		read, err := copyRecords(out, readLog(record.NewReader, log, number))
		if !errors.Is(err, record.ErrInvalidChunk) && !errors.Is(err, record.ErrZeroedChunk) && !syncedPastDamage(log, number) {
			l.torn = !errors.Is(err, io.EOF)
			err := out.Close()
			return vfs.NewMemFile(mended.Bytes()), err
		}
		l.gaps++
		log = log[min(len(log), (read/logBlock+1)*logBlock):]
	}
}

// readLog converts the number to a type that Pebble does not export.
func readLog[N ~uint64](newReader func(io.Reader, N) *record.Reader, log []byte, number wal.NumWAL) *record.Reader {
	return newReader(bytes.NewReader(log), N(number))
}

// copyRecords returns where the last whole record ended, and the error after it.
func copyRecords(out *record.Writer, in *record.Reader) (read int, err error) {
	for {
		next, err := in.Next()
		if err != nil {
			return read, err
		}
		whole, err := io.ReadAll(next)
		if err != nil {
			return read, err
		}
		if _, err := out.WriteRecord(whole); err != nil {
			return read, err
		}
		read = int(in.Offset())
	}
}
