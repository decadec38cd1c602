package testkit

import (
	"errors"
	"os"
	"os/exec"
	"testing"

	"relayd/internal/dev/peers"
)

// Unavailable skips a test that this machine cannot run. In CI, which must run
// them all, it fails the test.
func Unavailable(t testing.TB, why any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}

// Program returns the path of a program that the test needs.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Unavailable(t, err)
	}
	return path
}

// Peer takes what a function of package peers returned. The peer ends with the
// test, and shows its log if that failed.
func Peer(t testing.TB, peer *peers.Peer, err error) *peers.Peer {
	t.Helper()
	if errors.Is(err, peers.ErrUnavailable) {
		Unavailable(t, err)
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("log of the peer at %s:\n%s", peer.Addr, peer.Log())
		}
		if err := peer.Stop(); err != nil {
			t.Error(err)
		}
	})
	return peer
}
