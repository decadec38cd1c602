package peers

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// Unbound holds the root zone itself, and may query no one.
const unboundConf = `server:
  interface: @HOST@
  port: @PORT@
  do-ip6: no
  do-not-query-address: 0.0.0.0/0
  username: ""
  chroot: ""
  directory: "@DIR@"
  pidfile: ""
  use-syslog: no
  trust-anchor-file: "%s.key"
  trust-anchor-signaling: no
auth-zone:
  name: "."
  zonefile: "zone.signed"
  for-downstream: no
`

const rootZone = ". 60 IN SOA ns. root. 1 60 60 60 60\n. 60 IN NS ns.\nns. 60 IN A 127.0.0.1\n"

// Unbound starts a validating resolver for a root zone with these records, signed
// by a new key. Forgeries are pairs of old and new text, replaced after signing.
func Unbound(ctx context.Context, zone string, forgeries ...string) (*Peer, error) {
	return start(ctx, Options{Files: map[string]string{"zone": rootZone + zone + "\n"}}, func(p *Peer) error {
		key, err := p.tool(ctx, "ldns-keygen", "-k", "-a", "ECDSAP256SHA256", ".")
		if err != nil {
			return err
		}
		if _, err := p.tool(ctx, "ldns-signzone", "-o", ".", "zone", key); err != nil {
			return err
		}
		signed, err := os.ReadFile(p.Path("zone.signed"))
		if err != nil {
			return err
		}
		return p.write(map[string]string{
			"zone.signed":  strings.NewReplacer(forgeries...).Replace(string(signed)),
			"unbound.conf": fmt.Sprintf(unboundConf, key),
		})
	}, "/usr/sbin/unbound", "-d", "-c", "@DIR@/unbound.conf")
}

// tool runs a program in the peer's folder, and returns its output.
func (p *Peer) tool(ctx context.Context, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	if cmd.Err != nil {
		return "", fmt.Errorf("%s is %w", program, ErrUnavailable)
	}
	cmd.Dir = p.Dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", program, err, output)
	}
	return strings.TrimSpace(string(output)), nil
}
