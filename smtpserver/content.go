package smtpserver

import (
	"errors"
	"io"

	"relayd/message"
)

// content is the message as the backend reads it, held to the size limit.
type content struct {
	source io.Reader
	room   int64
	conn   *conn
	err    error
}

func (m *content) Read(p []byte) (int, error) {
	if m.err != nil || len(p) == 0 {
		return 0, m.err
	}
	n, err := m.source.Read(p)
	if m.room -= int64(n); m.room < 0 {
		n, err = 0, m.conn.tooLarge()
	}
	m.err = err
	return n, err
}

func (c *conn) tooLarge() error {
	return message.Faultf(552, "5.3.4", "The message is too large: the limit is %d bytes", c.options.Limits.MessageBytes)
}

// receive gives a message to the backend. It succeeds only if the message came
// whole, and a failure of source outranks whatever the backend made of it.
func (c *conn) receive(source io.Reader) (queueID string, err error) {
	whole := &content{source: source, room: c.options.Limits.MessageBytes, conn: c}
	err = c.guard(func() (err error) {
		queueID, err = c.session.Data(c.ctx, whole)
		return err
	})
	if err == nil && whole.err == nil {
		_, _ = io.Copy(io.Discard, whole) // sets whole.err
	}
	if whole.err != nil && !errors.Is(whole.err, io.EOF) {
		err = whole.err
	}
	return queueID, err
}

// finish ends the transaction with the reply to its message.
func (c *conn) finish(queueID string, err error) {
	if c.wire.err != nil {
		c.lost(c.wire.err)
		return
	}
	c.stage = noMessage
	if c.conclude("250 2.0.0 "+replyText("Ok: queued as "+queueID), err) {
		c.stage, c.errors, c.refusedRecipients, c.refusedChunks = accepted, 0, 0, 0
	}
	// Not held behind pipelined commands: if we died with it unsent, the client
	// would send the message again.
	c.wire.flush(c.wire.idle)
}
