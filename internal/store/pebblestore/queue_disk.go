package pebblestore

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"relayd/queue"
)

const (
	// defaultReserve is kept free. Pebble needs space to log outcomes, flush and
	// compact, and cannot outlive a write that finds none.
	defaultReserve = 512 << 20
	// gaugeLife is how long a reading of the free space is used.
	gaugeLife = time.Second
	// messageOverhead is a generous guess at a message's record and keys.
	messageOverhead = 1 << 10
)

// diskGauge spares each message a system call.
type diskGauge struct {
	mu      sync.Mutex
	readAt  time.Time
	free    int64 // at readAt, less what was taken since
	reserve int64
	full    bool // as last logged
}

// SetMinFreeDisk sets the free space below which the queue refuses new mail. It is
// 512 MB until then, and may be changed at any time.
func (db *DB) SetMinFreeDisk(bytes int64) {
	g := &db.queue.disk
	g.mu.Lock()
	defer g.mu.Unlock()
	g.reserve, g.readAt = bytes, time.Time{}
}

// readDisk brings the gauge up to date. Its lock is held.
func (s *queueStore) readDisk() {
	g := &s.disk
	if time.Since(g.readAt) < gaugeLife {
		return
	}
	g.readAt, g.free = time.Now(), math.MaxInt64
	// A file system that cannot tell its free space is not thereby full.
	if usage, err := s.db.fs.GetDiskUsage(s.db.dir); err == nil && usage.TotalBytes > 0 {
		g.free = int64(min(usage.AvailBytes, math.MaxInt64))
	}
	switch full := g.free < g.reserve; {
	case full && !g.full:
		s.db.log.Error("the disk is nearly full, so new mail is refused", "free_bytes", g.free, "needed_bytes", g.reserve)
	case !full && g.full:
		s.db.log.Info("the disk has room for new mail again", "free_bytes", g.free)
	}
	g.full = g.free < g.reserve
}

// fits counts content twice: for a while it is in the log and in a table.
func (g *diskGauge) fits(size, reserve int64) error {
	if size > (g.free-reserve)/2 || g.free < reserve {
		return fmt.Errorf("%w: %d MB are free, and %d MB are kept in reserve", queue.ErrFull, g.free>>20, reserve>>20)
	}
	return nil
}

func (s *queueStore) Room(_ context.Context, size int64) error {
	s.disk.mu.Lock()
	defer s.disk.mu.Unlock()
	s.readDisk()
	return s.disk.fits(size, s.disk.reserve)
}

// takeRoom accounts for content about to be written. A bounce may use half of the reserve.
func (s *queueStore) takeRoom(size int64, bounce bool) error {
	g := &s.disk
	g.mu.Lock()
	defer g.mu.Unlock()
	s.readDisk()
	reserve := g.reserve
	if bounce {
		reserve /= 2
	}
	if g.fits(size, reserve) != nil {
		// Much of what was taken since the reading may have left again.
		g.readAt = time.Time{}
		s.readDisk()
	}
	if err := g.fits(size, reserve); err != nil {
		return err
	}
	g.free -= 2*size + messageOverhead
	return nil
}
