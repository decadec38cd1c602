package message

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
)

func TestAsFaultFindsAWrappedFault(t *testing.T) {
	fault := Faultf(550, "5.1.1", "No user %q", "ann")
	got := AsFault(fmt.Errorf("at RCPT: %w", fault))
	if got != fault || !got.Permanent() || got.Error() != `550 5.1.1 No user "ann"` {
		t.Errorf("got %v", got)
	}
}

func TestAnUnclassifiedErrorIsTemporaryAndKeptFromThePeer(t *testing.T) {
	cause := fmt.Errorf("/var/lib/secret: %w", fs.ErrPermission)
	fault := AsFault(cause)
	if fault.Permanent() || fault.Status[0] != '4' || strings.Contains(fault.Text, "secret") {
		t.Errorf("got %+v", *fault)
	}
	if !errors.Is(fault, fs.ErrPermission) || !strings.HasSuffix(fault.Error(), cause.Error()) {
		t.Errorf("%v lacks its cause", fault)
	}
}

func TestBecauseLeavesASharedFaultAlone(t *testing.T) {
	shared := Faultf(452, "4.3.1", "Full")
	if caused := shared.Because(fs.ErrClosed); shared.Cause != nil || *caused != (Fault{452, "4.3.1", "Full", fs.ErrClosed}) {
		t.Errorf("got %v from %v", caused, shared)
	}
}
