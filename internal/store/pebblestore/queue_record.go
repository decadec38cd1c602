package pebblestore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"time"

	"relayd/message"
	"relayd/queue"
)

// Records and digests have a fixed layout, since JSON would cost more than the rest
// of a message's way through the queue. Each is a version byte, fields in the order
// written here, and a CRC-32. A number is a varint, and text has its length in front.
const recordVersion = 1

const (
	flagUrgent = 1 << iota
	flagHeld
	flagQuarantine
)

var (
	errLayout   = errors.New("its layout is wrong")
	errChecksum = errors.New("its checksum is wrong")
)

// States are stored as their positions in these lists.
func messageStates() [4]queue.State {
	return [...]queue.State{queue.StateQueued, queue.StateDeferred, queue.StateHeld, queue.StateQuarantined}
}

func recipientStates() [5]queue.RecipientState {
	return [...]queue.RecipientState{
		queue.RecipientPending, queue.RecipientBouncing, queue.RecipientDelivered, queue.RecipientFailed, queue.RecipientDeleted,
	}
}

func encodeRecord(m *queue.Message) []byte {
	b := append(make([]byte, 0, 256+len(m.Meta)+96*len(m.Recipients)), recordVersion)
	var hold queue.Hold
	if m.Hold != nil {
		hold = *m.Hold
	}
	b = appendNumber(b, flagIf(m.Urgent, flagUrgent)|flagIf(m.Hold != nil, flagHeld)|flagIf(hold.Quarantine, flagQuarantine))
	b = appendTime(appendTime(appendTime(b, m.Received), m.Expires), m.WarnAt)
	b = appendNumber(appendNumber(b, m.Size), int64(m.Provisional))
	b = appendText(appendAddress(b, m.Sender), m.Tenant)
	b = appendText(appendText(appendText(b, m.MessageID), m.Subject), hold.Reason)
	b = appendText(b, m.Meta)
	states := recipientStates()
	for i := range m.Recipients {
		r := &m.Recipients[i]
		b = appendText(appendAddress(b, r.Address), r.Destination)
		b = appendNumber(b, int64(slices.Index(states[:], r.State)))
		b = appendNumber(appendNumber(b, int64(r.Attempts)), flagIf(r.Warned, 1))
		b = appendText(appendTime(appendTime(b, r.LastAttempt), r.NextAttempt), r.Reply)
	}
	return appendChecksum(b)
}

func decodeRecord(id string, value []byte) (*queue.Message, error) {
	r := readChecked(value)
	flags := r.number()
	m := &queue.Message{ID: id, Urgent: flags&flagUrgent != 0}
	m.Received, m.Expires, m.WarnAt = r.time(), r.time(), r.time()
	m.Size, m.Provisional = r.number(), time.Duration(r.number())
	m.Sender, m.Tenant, m.MessageID, m.Subject = r.address(), r.text(), r.text(), r.text()
	if reason := r.text(); flags&flagHeld != 0 {
		m.Hold = &queue.Hold{Reason: reason, Quarantine: flags&flagQuarantine != 0}
	}
	if meta := r.bytes(); len(meta) > 0 {
		m.Meta = bytes.Clone(meta)
	}
	states := recipientStates()
	for len(r.rest) > 0 {
		m.Recipients = append(m.Recipients, queue.Recipient{
			Address: r.address(), Destination: r.text(), State: states[r.index(len(states))],
			Attempts: int(r.number()), Warned: r.number() != 0,
			LastAttempt: r.time(), NextAttempt: r.time(), Reply: r.text(),
		})
	}
	if err := r.finish(); err != nil {
		return nil, err
	}
	return m, nil
}

// digest is the small part of a record that is read for the whole queue at once.
// Its slices point into the value that it was decoded from.
type digest struct {
	state        queue.State
	size         int64
	received     time.Time
	tenant       []byte
	destinations []digestDestination // those with a recipient that is not done
}

type digestDestination struct {
	name        []byte
	lastAttempt time.Time
}

func encodeDigest(m *queue.Message) []byte {
	states := messageStates()
	b := appendNumber(append(make([]byte, 0, 96), recordVersion), int64(slices.Index(states[:], m.State())))
	b = appendText(appendTime(appendNumber(b, m.Size), m.Received), m.Tenant)
	last := map[string]time.Time{}
	for i := range m.Recipients {
		if r := &m.Recipients[i]; !r.Done() && !r.LastAttempt.Before(last[r.Destination]) {
			last[r.Destination] = r.LastAttempt
		}
	}
	for destination, at := range last {
		b = appendTime(appendText(b, destination), at)
	}
	return appendChecksum(b)
}

func (d *digest) decode(value []byte) error {
	r, states := readChecked(value), messageStates()
	d.state, d.size, d.received, d.tenant = states[r.index(len(states))], r.number(), r.time(), r.bytes()
	for d.destinations = d.destinations[:0]; len(r.rest) > 0; {
		d.destinations = append(d.destinations, digestDestination{r.bytes(), r.time()})
	}
	return r.finish()
}

func flagIf(set bool, flag int64) int64 {
	if set {
		return flag
	}
	return 0
}

func appendNumber(b []byte, n int64) []byte { return binary.AppendVarint(b, n) }

func appendText[T string | []byte](b []byte, text T) []byte {
	return append(appendNumber(b, int64(len(text))), text...)
}

func appendTime(b []byte, t time.Time) []byte {
	if t.IsZero() {
		return appendNumber(b, 0)
	}
	return appendNumber(b, t.UnixMicro())
}

func appendAddress(b []byte, a message.Address) []byte {
	return appendText(appendText(b, a.Local), a.Domain)
}

func appendChecksum(b []byte) []byte { return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)) }

// fieldReader reads fields in turn. After a fault it has nothing left and returns zeros.
type fieldReader struct {
	rest []byte
	err  error
}

func readChecked(value []byte) fieldReader {
	end := len(value) - crc32.Size
	switch {
	case end < 1 || crc32.ChecksumIEEE(value[:end]) != binary.BigEndian.Uint32(value[end:]):
		return fieldReader{err: errChecksum}
	case value[0] != recordVersion:
		return fieldReader{err: errLayout}
	}
	return fieldReader{rest: value[1:end]}
}

func (r *fieldReader) fail() {
	if r.rest = nil; r.err == nil {
		r.err = errLayout
	}
}

func (r *fieldReader) finish() error {
	if len(r.rest) > 0 {
		r.fail()
	}
	return r.err
}

func (r *fieldReader) number() int64 {
	n, width := binary.Varint(r.rest)
	if width <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[width:]
	return n
}

// index reads a number from 0 up to, but without, limit.
func (r *fieldReader) index(limit int) int {
	n := r.number()
	if n < 0 || n >= int64(limit) {
		r.fail()
		return 0
	}
	return int(n)
}

func (r *fieldReader) fixed(length int) (b []byte) {
	if length > len(r.rest) {
		r.fail()
		return make([]byte, length)
	}
	b, r.rest = r.rest[:length], r.rest[length:]
	return b
}

func (r *fieldReader) bytes() []byte { return r.fixed(r.index(len(r.rest))) }

func (r *fieldReader) text() string { return string(r.bytes()) }

func (r *fieldReader) time() time.Time {
	if micros := r.number(); micros != 0 {
		return time.UnixMicro(micros)
	}
	return time.Time{}
}

func (r *fieldReader) address() message.Address {
	return message.Address{Local: r.text(), Domain: r.text()}
}
