package message

import (
	"fmt"
	"io"
)

// Message is all that signing and verifying need: the header, and the hashes
// that stand for the body.
type Message struct {
	Header Header
	Body   BodyHashes
}

// Read reads a whole message, with CRLF or LF line ends, and keeps none of its
// body.
func Read(r io.Reader) (Message, error) {
	header, body, err := ReadHeader(CRLF(r))
	if err != nil {
		return Message{}, err
	}
	hasher := NewBodyHasher(header)
	if _, err := io.Copy(hasher, body); err != nil {
		return Message{}, fmt.Errorf("reading the body: %w", err)
	}
	return Message{Header: header, Body: hasher.Sum()}, nil
}
