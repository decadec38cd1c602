package pgstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"relayd/message"
	"relayd/queue"
)

// A message's record is the fields in the order of coder.message, and a CRC-32. A
// number is a varint, and text has its length in front. JSON would be slower, and
// would not keep bytes that are not UTF-8.
func encodeRecord(m *queue.Message) []byte {
	c := coder{data: make([]byte, 0, 256+len(m.Meta)+96*len(m.Recipients))}
	c.message(m)
	return binary.BigEndian.AppendUint32(c.data, crc32.ChecksumIEEE(c.data))
}

func decodeRecord(record []byte) (*queue.Message, error) {
	end := len(record) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(record[:end]) != binary.BigEndian.Uint32(record[end:]) {
		return nil, errors.New("its checksum is wrong")
	}
	c, m := coder{data: record[:end], reading: true}, &queue.Message{}
	if c.message(m); c.failed || len(c.data) > 0 {
		return nil, errors.New("its layout is wrong")
	}
	return m, nil
}

// coder reads or writes fields, so that the layout is stated once.
type coder struct {
	data            []byte
	reading, failed bool
}

func (c *coder) message(m *queue.Message) {
	c.text(&m.ID, &m.Tenant, &m.MessageID, &m.Subject)
	c.time(&m.Received, &m.Expires, &m.WarnAt)
	c.address(&m.Sender)
	codeNumber(c, &m.Size)
	codeNumber(c, &m.Provisional)
	c.flag(&m.Urgent)
	if meta := c.bytes(m.Meta); c.reading && len(meta) > 0 {
		m.Meta = bytes.Clone(meta)
	}
	held := m.Hold != nil
	if c.flag(&held); held {
		if c.reading {
			m.Hold = &queue.Hold{}
		}
		c.text(&m.Hold.Reason)
		c.flag(&m.Hold.Quarantine)
	}
	if count := c.length(len(m.Recipients)); c.reading {
		m.Recipients = make([]queue.Recipient, count)
	}
	for i := range m.Recipients {
		r := &m.Recipients[i]
		c.address(&r.Address)
		c.text(&r.Destination, (*string)(&r.State), &r.Reply)
		c.time(&r.LastAttempt, &r.NextAttempt)
		codeNumber(c, &r.Attempts)
		c.flag(&r.Warned)
	}
}

func codeNumber[T ~int | ~int64](c *coder, n *T) {
	if !c.reading {
		c.data = binary.AppendVarint(c.data, int64(*n))
		return
	}
	value, width := binary.Varint(c.data)
	c.failed = c.failed || width <= 0
	*n, c.data = T(value), c.data[max(width, 0):]
}

// length codes a number that cannot exceed that of the bytes which follow.
func (c *coder) length(n int) int {
	if codeNumber(c, &n); c.reading && (n < 0 || n > len(c.data)) {
		c.failed = true
		return 0
	}
	return n
}

func (c *coder) bytes(b []byte) []byte {
	if n := c.length(len(b)); c.reading {
		b, c.data = c.data[:n], c.data[n:]
	} else {
		c.data = append(c.data, b...)
	}
	return b
}

func (c *coder) text(texts ...*string) {
	for _, text := range texts {
		if b := c.bytes([]byte(*text)); c.reading {
			*text = string(b)
		}
	}
}

func (c *coder) address(a *message.Address) { c.text(&a.Local, &a.Domain) }

func (c *coder) flag(set *bool) {
	n := 0
	if *set {
		n = 1
	}
	if codeNumber(c, &n); c.reading {
		*set = n != 0
	}
}

func (c *coder) time(times ...*time.Time) {
	for _, t := range times {
		var micros int64
		if !t.IsZero() {
			micros = t.UnixMicro()
		}
		if codeNumber(c, &micros); c.reading && micros != 0 {
			*t = time.UnixMicro(micros)
		}
	}
}
