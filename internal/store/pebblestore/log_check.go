package pebblestore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
)

const (
	// logBlock is the step at which a reader of Pebble's log can find its place again.
	logBlock = 32 << 10
	// logHeader precedes each fragment in a block: a checksum (4 bytes), the length (2),
	// a type (1), the log's number (4), and a mark that rises when a sync ends (8).
	logHeader = 19
)

// checkNewestLog finds damage that Pebble would take for a write that a crash cut off,
// and so drop with all that follows. Pebble reads the mark as the offset that is synced,
// but leaves full blocks out of it: with large messages it covers little of the log.
func (db *DB) checkNewestLog() error {
	name, number, log, err := newestLog(db.fs, db.dir)
	if err == nil && syncedPastDamage(log, number) {
		return fmt.Errorf("%w: %s has an unreadable part", pebble.ErrCorruption, name)
	}
	return err
}

// trimCopiedLog ends a checkpoint's log where the copying overtook the writer. If the
// writer then got ahead again, the old bytes between would be taken for damage.
func (db *DB) trimCopiedLog(dir string) error {
	name, number, log, err := newestLog(db.fs, dir)
	sound := soundLength(log, number)
	if err != nil || sound == len(log) {
		return err
	}
	original, err := readFile(db.fs, db.fs.PathJoin(db.dir, db.fs.PathBase(name)))
	if err == nil && soundLength(original, number) == sound {
		return nil // the copy is true, and real damage must still show
	}
	file, err := db.fs.Create(name, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write(log[:sound])
	return errors.Join(err, file.Sync(), file.Close())
}

func newestLog(files vfs.FS, dir string) (name string, number wal.NumWAL, log []byte, err error) {
	logs, err := wal.Scan(wal.Dir{FS: files, Dirname: dir})
	if err != nil || len(logs) == 0 {
		return "", 0, nil, err
	}
	newest := logs[len(logs)-1]
	_, name = newest.SegmentLocation(0)
	log, err = readFile(files, name)
	return name, newest.Num, log, err
}

func readFile(files vfs.FS, name string) ([]byte, error) {
	file, err := files.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(file)
}

// soundLength is the offset of the first unreadable fragment.
func soundLength(log []byte, number wal.NumWAL) (length int) {
	for block := range slices.Chunk(log, logBlock) {
		for len(block) >= logHeader {
			size, _, ok := parseFragment(block, number)
			if !ok {
				return length
			}
			block, length = block[size:], length+size
		}
		length += len(block)
	}
	return length
}

// syncedPastDamage reports whether the mark rises twice after an unreadable fragment.
// The second of those syncs began after that fragment was written, so no crash tore it.
func syncedPastDamage(log []byte, number wal.NumWAL) bool {
	marks := map[uint64]bool{}
	nextBlock := min(len(log), (soundLength(log, number)/logBlock+1)*logBlock)
	for block := range slices.Chunk(log[nextBlock:], logBlock) {
		for len(block) >= logHeader {
			size, mark, ok := parseFragment(block, number)
			if !ok {
				break
			}
			if marks[mark] = true; len(marks) == 3 {
				return true
			}
			block = block[size:]
		}
	}
	return false
}

// parseFragment also refuses what a reused file still holds of an earlier log.
func parseFragment(b []byte, number wal.NumWAL) (size int, mark uint64, ok bool) {
	size = logHeader + int(binary.LittleEndian.Uint16(b[4:]))
	if size > len(b) || binary.LittleEndian.Uint32(b[7:]) != uint32(number) {
		return 0, 0, false
	}
	const maskRotation, maskDelta = 17, 0xa282ead8
	sum := bits.RotateLeft32(crc32.Checksum(b[6:size], crc32.MakeTable(crc32.Castagnoli)), maskRotation) + maskDelta
	return size, binary.LittleEndian.Uint64(b[11:]), sum == binary.LittleEndian.Uint32(b)
}
