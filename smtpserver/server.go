package smtpserver

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/emersion/go-smtp"
)

// Server is an SMTP server with one set of Options.
type Server struct {
	options Options
	smtp    *smtp.Server
	buffers sync.Pool // of *[largeBuffer]byte

	mu        sync.Mutex
	draining  atomic.Bool // set under mu; every wire reads it
	listeners []net.Listener
	conns     map[*conn]struct{}
	open      sync.WaitGroup // counts conns
}

// New returns a Server that is ready to Serve.
func New(options Options) (*Server, error) {
	options = options.withDefaults()
	if err := options.check(); err != nil {
		return nil, fmt.Errorf("smtpserver: %w", err)
	}
	s := &Server{options: options, conns: map[*conn]struct{}{}}
	s.buffers.New = func() any { return new([largeBuffer]byte) }

	s.smtp = smtp.NewServer(smtp.BackendFunc(newHooks))
	s.smtp.Domain = options.Hostname
	s.smtp.ErrorLog = slog.NewLogLogger(options.Logger.Handler(), slog.LevelError)
	s.smtp.MaxMessageBytes = options.Limits.MessageBytes
	s.smtp.MaxRecipients = options.Limits.Recipients
	s.smtp.EnableSMTPUTF8 = true
	s.smtp.EnableDSN = true
	// go-smtp sees neither the TLS nor the client's own lines: the shim checks these.
	s.smtp.EnableREQUIRETLS = true
	s.smtp.AllowInsecureAuth = true
	s.smtp.MaxLineLength = 0
	return s, nil
}

// Serve takes connections from listener until Shutdown, which closes it, and
// then returns nil. Any other end is an error.
func (s *Server) Serve(listener net.Listener) error {
	s.mu.Lock()
	s.listeners = append(s.listeners, listener)
	if s.draining.Load() {
		_ = listener.Close()
	}
	s.mu.Unlock()

	err := s.smtp.Serve(shimListener{listener, s})

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Load() {
		return nil
	}
	return err
}

// Shutdown stops listening and ends each connection with 421: at once, or after
// the reply to a message that is in transfer. When ctx ends it cuts off the
// rest, ends their contexts, and returns ctx's error. Either way every Session
// has been closed when it returns.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.draining.Store(true)
	for _, listener := range s.listeners {
		_ = listener.Close() // the caller may have closed it already
	}
	for c := range s.conns {
		c.wire.interrupt()
	}
	s.mu.Unlock()

	stop := context.AfterFunc(ctx, s.cutOff)
	s.open.Wait()
	if !stop() {
		return ctx.Err()
	}
	return nil
}

func (s *Server) cutOff() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		c.cancel(ErrShutdown)
		_ = c.Conn.Close()
	}
}

// shimListener gives go-smtp a shim in place of each connection.
type shimListener struct {
	net.Listener
	server *Server
}

func (l shimListener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	s := l.server
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Load() {
		_ = socket.Close()
		return nil, net.ErrClosed
	}
	c := newConn(socket, s)
	s.conns[c] = struct{}{}
	s.open.Add(1)
	return c, nil
}

func (s *Server) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	s.open.Done()
}
