package smtpserver

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// An idle connection holds a small buffer only. It borrows a large one for
	// a message or a long line.
	smallBuffer = 1 << 10
	largeBuffer = 64 << 10

	// briefWait is for what takes no time unless the peer is broken.
	briefWait = 5 * time.Second
)

var (
	errLineTooLong = errors.New("the line is too long")
	errIdle        = errors.New("the client was silent for too long")
	errTotalTime   = errors.New("the connection was open for too long")
)

// wire is the buffered byte stream to and from the client, with its time limits.
// Replies are held until it must wait for the client (RFC 2920 section 3.2).
type wire struct {
	socket net.Conn
	stream net.Conn // the socket, or TLS on it
	idle   time.Duration
	end    time.Time

	small   []byte
	large   *[largeBuffer]byte
	buffers *sync.Pool
	unread  []byte // within small or large
	unsent  []byte
	err     error // lasts, so that the rest of a broken message is never read as commands

	draining   *atomic.Bool
	mu         sync.Mutex // orders interrupt's deadline and expect's
	inTransfer bool       // of a message; written under mu
}

// interrupt ends the wait for a command, once draining is set. Unlike the other
// methods it is called from another goroutine.
func (w *wire) interrupt() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.inTransfer {
		_ = w.socket.SetReadDeadline(time.Unix(1, 0))
	}
}

func (w *wire) setInTransfer(inTransfer bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.inTransfer = inTransfer
}

func (w *wire) drained() bool { return w.draining.Load() && !w.inTransfer }

// expect sets the deadline for the next read.
func (w *wire) expect(wait time.Duration) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.drained() {
		return ErrShutdown
	}
	now := time.Now()
	return w.socket.SetReadDeadline(now.Add(min(wait, w.end.Sub(now))))
}

// fill reads at least one more byte into unread.
func (w *wire) fill() error {
	if w.flush(w.idle); w.err == nil {
		w.err = w.expect(w.idle)
	}
	if w.err != nil {
		return w.err
	}
	buffer := w.compact()
	n, err := io.ReadAtLeast(w.stream, buffer[len(w.unread):], 1)
	w.unread, w.err = buffer[:len(w.unread)+n], w.explain(err)
	return w.err
}

// compact moves unread to the start of a buffer that suits, and returns that.
func (w *wire) compact() []byte {
	if w.inTransfer || len(w.unread) >= len(w.small) {
		if w.large == nil {
			w.large, _ = w.buffers.Get().(*[largeBuffer]byte)
		}
		w.unread = w.large[:copy(w.large[:], w.unread)]
		return w.large[:]
	}
	w.unread = w.small[:copy(w.small, w.unread)]
	w.returnLarge()
	return w.small
}

func (w *wire) returnLarge() {
	if w.large != nil {
		w.buffers.Put(w.large)
		w.large = nil
	}
}

// explain names the cause of a failed read. It is never io.EOF, which a reader
// of the message would take for its end.
func (w *wire) explain(err error) error {
	switch {
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	case !errors.Is(err, os.ErrDeadlineExceeded):
		return err
	case w.drained():
		return ErrShutdown
	case time.Now().Before(w.end):
		return errIdle
	}
	return errTotalTime
}

// need reads until n bytes are unread.
func (w *wire) need(n int) error {
	for len(w.unread) < n {
		if err := w.fill(); err != nil {
			return err
		}
	}
	return nil
}

// readLine returns the next line without its end, and whether that was CRLF. Of
// a line over limit it returns the start, with errLineTooLong.
func (w *wire) readLine(limit int) (line string, crlf bool, err error) {
	if w.err == nil && w.drained() {
		w.err = ErrShutdown
	}
	for searched := 0; w.err == nil; _ = w.fill() {
		if i := bytes.IndexByte(w.unread[searched:], '\n'); i >= 0 {
			text, crlf := bytes.CutSuffix(w.unread[:searched+i], []byte("\r"))
			w.unread = w.unread[searched+i+1:]
			if len(text) > limit {
				return string(text[:limit]), crlf, errLineTooLong
			}
			return string(text), crlf, nil
		}
		// What is kept of an endless line is enough to show that it was too long.
		searched = min(len(w.unread), limit+len("\r\n"))
		w.unread = w.unread[:searched]
	}
	return "", false, w.err
}

func (w *wire) writeLine(line string) {
	w.unsent = append(append(w.unsent, line...), "\r\n"...)
	if len(w.unsent) > 4*smallBuffer {
		w.flush(w.idle)
	}
}

// flush sends the replies. A failure shows at the next read.
func (w *wire) flush(wait time.Duration) {
	if len(w.unsent) == 0 {
		return
	}
	_ = w.socket.SetWriteDeadline(time.Now().Add(wait)) // fails only if Write does
	if _, err := w.stream.Write(w.unsent); err != nil {
		w.err = err
	}
	w.unsent = w.unsent[:0]
}

// secure changes to TLS. What the client sent ahead in plain text is dropped,
// or it would pass for protected (RFC 3207 section 6).
func (w *wire) secure(secured *tls.Conn) error {
	w.flush(w.idle)
	w.unread = nil
	_ = w.socket.SetWriteDeadline(time.Now().Add(min(w.idle, time.Until(w.end))))
	if err := errors.Join(w.err, w.expect(w.idle)); err != nil {
		return err
	}
	if err := secured.Handshake(); err != nil {
		return err
	}
	w.stream = secured
	return nil
}

func (w *wire) close() error {
	w.flush(briefWait)
	w.unread, w.err = nil, net.ErrClosed
	w.returnLarge()
	return w.stream.Close()
}
