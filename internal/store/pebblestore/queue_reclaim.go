package pebblestore

import (
	"context"

	"relayd/queue"
)

const (
	// reclaimSlack is the waste that is not worth a compaction.
	reclaimSlack = 1 << 20
	// reclaimSlice is the content that one compaction rewrites. It needs that much
	// space before it frees any.
	reclaimSlice = 32 << 20
)

// reclaimSpace gives back the space of mail that has left. Pebble gets to that only
// as further writes push it, and there are none when the queue is idle or full.
func (s *queueStore) reclaimSpace(ctx context.Context) {
	if err := s.reclaim(ctx); err != nil && ctx.Err() == nil {
		s.db.log.Warn("the queue's disk space cannot be given back", "error", adviseSalvage(err))
	}
}

// reclaim compacts the queue if most of its space is waste, or if any is needed.
func (s *queueStore) reclaim(ctx context.Context) error {
	s.mu.Lock()
	indexes := int64(s.total.Messages()) * messageOverhead
	live, freed := s.total.Bytes+indexes+s.arrivingBytes.Load(), s.freed
	s.mu.Unlock()
	if freed == 0 {
		return nil
	}
	s.disk.mu.Lock()
	s.readDisk()
	free, tight := s.disk.free, s.disk.free < 2*s.disk.reserve
	s.disk.mu.Unlock()
	used, err := s.db.pebble.EstimateDiskUsage([]byte(queuePrefix), prefixEnd([]byte(queuePrefix)))
	if worthwhile := used > uint64(2*live+reclaimSlack) || tight && freed > reclaimSlack; err != nil || !worthwhile {
		return err
	}
	if err := s.compact(ctx, indexes < free/2); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.freed -= freed
	return nil
}

func (s *queueStore) compact(ctx context.Context, indexesToo bool) error {
	bounds, size := [][]byte{[]byte(queueChunks)}, int64(0)
	err := s.eachDigest(ctx, queue.Filter{}, "", func(id []byte, d *digest) (bool, error) {
		if size += d.size; size >= reclaimSlice {
			bounds, size = append(bounds, prefixEnd(chunkPrefix(string(id)))), 0
		}
		return true, nil
	})
	if bounds = append(bounds, prefixEnd([]byte(queueChunks))); indexesToo {
		bounds = append(bounds, prefixEnd([]byte(queuePrefix)))
	}
	for i := 1; i < len(bounds) && err == nil; i++ {
		err = s.db.pebble.Compact(ctx, bounds[i-1], bounds[i], false)
	}
	return err
}
