package publicdial

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"
)

func TestIsPublic(t *testing.T) {
	for text := range strings.FieldsSeq(`127.0.0.1 ::1 :: 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1
		192.0.0.1 198.18.0.1 240.0.0.1 255.255.255.255 224.0.0.1 ff02::1 fe80::1 fe80::1%eth0 fd00::1 fec0::1 fec0::1%eth0
		::ffff:127.0.0.1 ::ffff:100.64.0.1 ::10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:a00:1::1`) {
		if isPublic(netip.MustParseAddr(text)) {
			t.Errorf("%s passes for public", text)
		}
	}
	for text := range strings.FieldsSeq("192.0.2.1 2001:db8::1 ::ffff:192.0.2.1 64:ff9b::192.0.2.1 2002:c000:201::1") {
		if !isPublic(netip.MustParseAddr(text)) {
			t.Errorf("%s does not pass", text)
		}
	}
}

func TestDialsLoopbackOnlyIfAllowed(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	at := netip.MustParseAddrPort(listener.Addr().String())
	addrs := []netip.Addr{at.Addr()}
	if _, err := Dial(t.Context(), "a.example", addrs, at.Port(), false); !errors.Is(err, ErrNotPublic) {
		t.Errorf("not allowed: %v", err)
	}
	conn, err := Dial(t.Context(), "a.example", addrs, at.Port(), true)
	if err != nil {
		t.Fatalf("allowed: %v", err)
	}
	conn.Close()
	if _, err := Dial(t.Context(), "a.example", nil, at.Port(), true); err == nil || !strings.Contains(err.Error(), "no address") {
		t.Errorf("without an address: %v", err)
	}
}
