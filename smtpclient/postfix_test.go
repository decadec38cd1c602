//go:build interop

package smtpclient_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"relayd/internal/dev/testkit"
	"relayd/smtpclient"
)

// dialPostfixSink starts Postfix's smtp-sink on a Unix socket.
func dialPostfixSink(t *testing.T, flags []string) net.Conn {
	dir, err := os.MkdirTemp("", "sink")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := filepath.Join(dir, "socket")
	if os.Getuid() == 0 {
		flags = append(flags, "-u", "nobody")
	}
	command := exec.CommandContext(t.Context(), testkit.Program(t, "/usr/sbin/smtp-sink"), append(flags, "unix:"+socket, "1")...)
	check(t, command.Start())
	t.Cleanup(func() { _ = command.Wait() })
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		conn, err := net.Dial("unix", socket)
		if err == nil {
			t.Cleanup(func() { conn.Close() })
			return conn
		} else if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func TestWithPostfixSink(t *testing.T) {
	for flags, want := range map[string]string{
		"":        "250 2.0.0 Ok",
		"-e":      "250 2.0.0 Ok", // HELO only
		"-p":      "250 2.0.0 Ok", // no PIPELINING
		"-L":      "250 2.2.0 Ok", // LMTP
		"-f RCPT": "500 5.3.0 RCPT TO",
		"-r .":    "450 4.3.0 end of message",
		"-Q DATA": "421 4.0.0 DATA dropped",
		"-q .":    "451 4.4.2 end of message local uncertain",
	} {
		t.Run(flags, func(t *testing.T) {
			client := open(t, dialPostfixSink(t, strings.Fields(flags)), smtpclient.Options{LMTP: flags == "-L"})
			for i := 0; i < 2 && client.Reusable(); i++ {
				wantOutcomes(t, client.Send(t.Context(), mail("x", "y")), want, want)
			}
		})
	}
}
