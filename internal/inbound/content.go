package inbound

import (
	"errors"
	"io"

	"relayd/internal/inbound/repair"
	"relayd/internal/inbound/spool"
	"relayd/message"
)

// content is a message between its arrival and the queue.
type content struct {
	message.Message
	body   *spool.Spool
	survey repair.Survey
}

// read spools a message, with CRLF line ends, and hashes it on the way.
func (s *Service) read(r *headerMeter) (*content, error) {
	header, body, err := message.ReadHeader(r)
	r.ended = true
	if errors.Is(err, message.ErrHeaderTooLarge) {
		return nil, message.Faultf(552, "5.3.4", "Refused: %v", err)
	} else if err != nil {
		return nil, err
	}
	return s.write(header, func(out io.Writer) (message.Header, error) {
		buffer := s.copyBuffers.Get().(*[copyBufferSize]byte)
		defer s.copyBuffers.Put(buffer)
		// Hiding WriteTo keeps a bufio.Reader from copying in pieces of its own size.
		_, err := io.CopyBuffer(out, struct{ io.Reader }{body}, buffer[:])
		return header, err
	})
}

// write makes content from a function that writes a body and returns the header
// that goes with it. The body is hashed for the signatures in signed. The caller
// closes the result.
func (s *Service) write(signed message.Header, produce func(out io.Writer) (message.Header, error)) (*content, error) {
	c := &content{body: s.Spool.New()}
	hasher := message.NewBodyHasher(signed)
	header, err := produce(io.MultiWriter(c.body, hasher, &c.survey))
	if err != nil {
		c.close()
		return nil, queueFault(err)
	}
	c.Message = message.Message{Header: header, Body: hasher.Sum()}
	return c, nil
}

// become makes c the other content, which it takes over.
func (c *content) become(other *content) {
	c.close()
	*c = *other
}

func (c *content) size() int64 {
	size := c.body.Size() + int64(len("\r\n"))
	for _, field := range c.Header {
		size += int64(len(field))
	}
	return size
}

func (c *content) close() { c.body.Close() }
