package dkimreplay

import (
	"context"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// NewMemoryStore returns a Store for a server that can do without its counts
// after a restart. It holds this many signatures, and at least one, and forgets
// the least recently seen.
func NewMemoryStore(signatures int) Store {
	records, _ := simplelru.NewLRU[[16]byte, Record](max(signatures, 1), nil) // fails only for a size below 1
	return &memoryStore{records: records}
}

type memoryStore struct {
	mu      sync.Mutex
	records *simplelru.LRU[[16]byte, Record]
}

func (m *memoryStore) Count(_ context.Context, s Sighting) (Tally, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	record, _ := m.records.Get(s.ID)
	record, tally := record.Add(s)
	m.records.Add(s.ID, record)
	return tally, nil
}
