package inbound

import (
	"io"

	"relayd/message"
)

// A header stays in memory until its message is queued. Few are large, so few
// may be at once, or stalled connections could pin a megabyte each.
const (
	largeHeader     = 64 << 10
	maxLargeHeaders = 64
)

// headerMeter reads a message, and takes one of the places for large headers
// once its header proves to be one.
type headerMeter struct {
	io.Reader
	places chan struct{}
	count  int
	holds  bool
	ended  bool // the rest is body
}

func (m *headerMeter) Read(p []byte) (int, error) {
	if !m.ended && !m.holds && m.count > largeHeader {
		select {
		case m.places <- struct{}{}:
			m.holds = true
		default:
			return 0, message.Faultf(452, "4.3.1", "Too many messages with a header of over %d kB are coming in; try again later", largeHeader>>10)
		}
	}
	n, err := m.Reader.Read(p)
	m.count += n
	return n, err
}

func (m *headerMeter) release() {
	if m.holds {
		<-m.places
	}
}
