package smtpclient

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"

	"relayd/message"
)

// lastWordsWait is for a reply that, if there is one, has already been sent.
const lastWordsWait = time.Second

// run does the work of one exported call under its context.
func (c *Client) run(ctx context.Context, stage Stage, work func() *Error) error {
	if err := c.guard(ctx, stage, work); err != nil {
		return err
	}
	return nil
}

// guard is run for callers that want the *Error.
func (c *Client) guard(ctx context.Context, stage Stage, work func() *Error) *Error {
	c.interrupted = ctx.Err
	if c.closed || ctx.Err() != nil {
		return c.lost(stage, net.ErrClosed)
	}
	stop := context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	defer func() {
		if !stop() {
			c.Close()
		}
	}()
	return work()
}

// exchange sends a command and expects a reply of this class.
func (c *Client) exchange(stage Stage, command string, class int) (Reply, *Error) {
	if err := c.say(stage, command); err != nil {
		return Reply{}, err
	}
	return c.expect(stage, class)
}

// ask sends a command and reads a reply of any class.
func (c *Client) ask(stage Stage, command string) (Reply, *Error) {
	if err := c.say(stage, command); err != nil {
		return Reply{}, err
	}
	return c.hear(stage)
}

// say sends commands in one write. Every earlier reply must have been read.
func (c *Client) say(stage Stage, commands ...string) *Error {
	if err := c.checkSilence(stage); err != nil {
		return err
	}
	buffer := blocks.Get().(*block)
	defer blocks.Put(buffer)
	out := buffer[:0]
	for _, command := range commands {
		c.recordCommand(command)
		out = append(append(out, command...), "\r\n"...)
	}
	if err := c.write(out, c.options.Timeouts.of(stage)); err != nil {
		return c.lost(stage, err)
	}
	return nil
}

func (c *Client) write(data []byte, timeout time.Duration) error {
	if err := c.conn.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	_, err := c.conn.Write(data)
	return err
}

// expect reads a reply, and makes an error of any that is not of this class.
func (c *Client) expect(stage Stage, class int) (Reply, *Error) {
	reply, err := c.hear(stage)
	switch {
	case err != nil || reply.class() == class:
		return reply, err
	case reply.Code >= 400:
		return reply, replyError(stage, reply)
	default:
		return reply, c.broken(stage, message.Faultf(451, "4.5.0", "The server's reply to %s makes no sense there: %.200s", stage, reply))
	}
}

// hear reads a reply of any class.
func (c *Client) hear(stage Stage) (Reply, *Error) {
	reply, err := c.read(c.options.Timeouts.of(stage))
	if err != nil {
		return reply, c.lost(stage, err)
	}
	return reply, nil
}

// read closes the connection on 421, as the server does (RFC 5321 section 3.8).
func (c *Client) read(timeout time.Duration) (Reply, error) {
	// Both ways, since TLS may have to write in order to read. If this fails
	// the connection is closed, but replies may still wait in the buffer.
	_ = c.conn.SetDeadline(time.Now().Add(timeout))
	reply, err := readReply(c.in, c.recordReply)
	c.challenged = reply.Code == 334
	if reply.Code == 421 {
		c.Close()
	}
	return reply, err
}

// checkSilence fails if the server has spoken out of turn: its words would be
// taken for the answer to what we send next.
func (c *Client) checkSilence(stage Stage) *Error {
	if !c.hasUnread() {
		return nil
	}
	if reply, err := c.read(lastWordsWait); err == nil && reply.Code == 421 {
		return replyError(stage, reply)
	}
	return c.broken(stage, message.Faultf(451, "4.5.0", "The server spoke out of turn before %s", stage))
}

func (c *Client) hasUnread() bool {
	unread, _ := c.in.Peek(c.in.Buffered())
	return len(bytes.TrimSpace(unread)) > 0
}

// lost closes the connection after a failed read or write.
func (c *Client) lost(stage Stage, cause error) *Error {
	if reason := c.interrupted(); reason != nil {
		err := c.broken(stage, message.Faultf(451, "4.3.2", "Delivery was interrupted at %s", stage).Because(reason))
		if err.Kind == Dropped {
			err.Kind = Ordinary // no reason to dial again
		}
		return err
	}
	fault := message.Faultf(451, "4.4.2", "The connection was lost at %s", stage)
	switch {
	case errors.Is(cause, errMalformed):
		fault = message.Faultf(451, "4.5.0", "The server's reply at %s is not SMTP", stage)
	case errors.Is(cause, os.ErrDeadlineExceeded):
		fault = message.Faultf(451, "4.4.2", "The connection timed out at %s", stage)
	}
	return c.broken(stage, fault.Because(cause))
}

// broken closes a connection on which the dialogue cannot go on.
func (c *Client) broken(stage Stage, fault *message.Fault) *Error {
	c.Close()
	if stage == StageEnd {
		fault.Text += "; the message may have been accepted"
		return &Error{Fault: fault, Stage: stage, Kind: Uncertain}
	}
	return &Error{Fault: fault, Stage: stage, Kind: Dropped}
}

// isPrintable reports whether text is ASCII without control characters.
func isPrintable(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}
