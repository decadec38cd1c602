package smtpserver_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"

	"relayd/message"
	"relayd/smtpserver"
)

// sink accepts everything and keeps nothing.
type sink struct{ smtpserver.Session }

func (s sink) NewSession(context.Context, *smtpserver.Peer) (smtpserver.Session, error) {
	return s, nil
}
func (sink) Mail(context.Context, message.Address, smtpserver.MailOptions) error { return nil }
func (sink) Rcpt(context.Context, message.Address, smtpserver.RcptOptions) error { return nil }
func (sink) Reset()                                                              {}
func (sink) Close()                                                              {}

func (sink) Data(_ context.Context, content io.Reader) (string, error) {
	_, err := io.Copy(io.Discard, content)
	return "Q", err
}

// BenchmarkMessage times a pipelined transaction over loopback, its client included.
func BenchmarkMessage(b *testing.B) {
	for _, size := range []int{10_000, 5_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			c := start(b, smtpserver.Options{Backend: sink{}}).greeted()
			body := []byte(strings.Repeat(strings.Repeat("x", 78)+"\r\n", size/80) + ".\r\n")
			b.SetBytes(int64(size))
			b.ReportAllocs()
			for b.Loop() {
				c.play("C: MAIL FROM:<a@c.test>\nC: RCPT TO:<b@mx.test>\nC: DATA\nS: 250\nS: 250\nS: 354")
				_, err := c.Write(body)
				check(b, err)
				c.play("S: 250")
			}
		})
	}
}

// BenchmarkIdleConnection reports the heap and stack that the server holds for
// a connection, with the client's bare socket. After a message, crypto/tls keeps
// a buffer as large as the largest record.
func BenchmarkIdleConnection(b *testing.B) {
	const count = 1000
	used := func(c *client) *client {
		return c.play(startData).send(strings.Repeat("x", 10_000) + "\r\n.\r\n").play("S: 250")
	}
	for name, connect := range map[string]func(*rig) *client{
		"plain after a message": func(r *rig) *client { return used(r.greeted()) },
		"TLS":                   (*rig).encrypted,
		"TLS after a message":   func(r *rig) *client { return used(r.encrypted()) },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				r := start(b, secured(smtpserver.Options{Backend: sink{}, Trusted: networks("127.0.0.0/8")}))
				before := memoryInUse()
				var sockets []net.Conn
				for range count {
					socket := connect(r).Conn
					if secured, ok := socket.(*tls.Conn); ok {
						socket = secured.NetConn()
					}
					sockets = append(sockets, socket)
				}
				b.ReportMetric(float64(memoryInUse()-before)/count, "B/connection")
				r.stop()
				for _, socket := range sockets {
					socket.Close()
				}
			}
		})
	}
}

func memoryInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc + stats.StackInuse)
}
