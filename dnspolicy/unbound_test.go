//go:build interop

package dnspolicy

import (
	"bufio"
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"relayd/internal/dnsserver"
	"relayd/internal/dnstext"
)

// Unbound holds the root zone itself, and may query no one.
const unboundConf = `server:
  interface: 127.0.0.1
  port: %d
  do-ip6: no
  do-not-query-address: 0.0.0.0/0
  username: ""
  chroot: ""
  directory: ""
  pidfile: ""
  use-syslog: no
  trust-anchor-file: "%s.key"
  trust-anchor-signaling: no
auth-zone:
  name: "."
  zonefile: "zone.signed"
  for-downstream: no
`

// startUnbound signs a root zone, then changes the word "genuine" in it.
func startUnbound(t *testing.T, zone string) string {
	dir := t.TempDir()
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir = dir
		return cmd
	}
	write := func(name string, content []byte) { must(t, os.WriteFile(filepath.Join(dir, name), content, 0o600)) }

	write("zone", []byte(". 60 IN SOA ns. root. 1 60 60 60 60\n. 60 IN NS ns.\nns. 60 IN A 127.0.0.1\n"+zone))
	output, err := command("ldns-keygen", "-k", "-a", "ECDSAP256SHA256", ".").Output()
	must(t, err)
	key := strings.TrimSpace(string(output))
	must(t, command("ldns-signzone", "-o", ".", "zone", key).Run())
	signed, err := os.ReadFile(filepath.Join(dir, "zone.signed"))
	must(t, err)
	write("zone.signed", bytes.ReplaceAll(signed, []byte("genuine"), []byte("changed")))

	spare, err := dnsserver.Start("") // for a port that is free for both UDP and TCP
	must(t, err)
	must(t, spare.Close())
	write("unbound.conf", fmt.Appendf(nil, unboundConf, netip.MustParseAddrPort(spare.Addr()).Port(), key))

	unbound := command("/usr/sbin/unbound", "-d", "-c", "unbound.conf")
	stderr, err := unbound.StderrPipe()
	must(t, err)
	must(t, unbound.Start())
	t.Cleanup(func() { _ = unbound.Wait() })
	for lines := bufio.NewScanner(stderr); lines.Scan(); t.Log(lines.Text()) {
		if strings.Contains(lines.Text(), "start of service") {
			return spare.Addr()
		}
	}
	t.Fatal("Unbound did not start")
	return ""
}

func TestAgainstUnbound(t *testing.T) {
	long := strings.Repeat("k", 3000)
	resolver, err := New(Options{Timeout: time.Minute, Servers: []string{startUnbound(t, dnstext.TXTLine("long.example", 60, long)+`
a.example.      60 IN MX    10 alias.example.
alias.example.  60 IN CNAME mx.example.
mx.example.     60 IN A     192.0.2.1
forged.example. 60 IN TXT   "genuine"
_25._tcp.mx.example. 60 IN TLSA 3 1 1 `+strings.Repeat("ab", 32)+"\n")}})
	must(t, err)
	f := &fixture{Resolver: resolver, t: t}

	if validates, err := f.Validates(t.Context()); !validates {
		t.Errorf("it does not validate: %v", err)
	}
	f.expectTXT("long.example", long)
	if hosts, err := f.MailHosts(t.Context(), "a.example"); !hosts.Secure {
		t.Errorf("got %+v, %v", hosts, err)
	}
	if d, err := f.dane("alias.example"); d == nil || d.ServerName != "mx.example" || !d.Usable() {
		t.Errorf("got %+v, %v", d, err)
	}
	if gone, err := f.FreshTXT(t.Context(), "gone.example"); gone.Exists || !gone.Secure {
		t.Errorf("got %+v, %v", gone, err)
	}
	if texts, err := f.TXT(t.Context(), "forged.example"); err == nil {
		t.Errorf("a forged record was believed: %q", texts)
	}
}
