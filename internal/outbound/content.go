package outbound

import (
	"io"
	"strings"

	"relayd/message"
)

// content is a queued message, read once for its header and the first copy, and
// once more for each further copy.
type content struct {
	open func() (io.ReadCloser, error)
	size int64

	header message.Header
	stored io.Closer
	unread io.Reader // the body, if nobody has had it
}

func (c *content) readHeader() error {
	c.close()
	stored, err := c.open()
	if err != nil {
		return err
	}
	c.stored = stored
	header, body, err := message.ReadHeader(stored)
	if err == nil {
		c.header, c.unread = header, body
	}
	return err
}

// body returns the body from its start, and ends the reader that it returned before.
func (c *content) body() (io.Reader, error) {
	if c.unread == nil {
		if err := c.readHeader(); err != nil {
			return nil, err
		}
	}
	body := c.unread
	c.unread = nil
	return body, nil
}

// behind returns the message with another header, and its size.
func (c *content) behind(header message.Header) (io.Reader, int64, error) {
	body, err := c.body()
	if err != nil {
		return nil, 0, unreadable(err)
	}
	text := header.String()
	size := c.size + int64(len(text)-len("\r\n"))
	for _, field := range c.header {
		size -= int64(len(field))
	}
	return io.MultiReader(strings.NewReader(text), body), size, nil
}

func (c *content) close() {
	if c.stored != nil {
		c.stored.Close()
		c.stored = nil
	}
}

func unreadable(cause error) error {
	return message.Faultf(451, "4.3.0", "The queued message could not be read").Because(cause)
}
