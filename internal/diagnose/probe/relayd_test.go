package probe_test

import (
	"log/slog"
	"testing"

	"relayd/dnspolicy"
	"relayd/internal/diagnose/probe"
	"relayd/internal/node"
	"relayd/internal/testbed/loopback"
)

// relayd is set to reject, so that a refusal may also come before the command.
func TestRelaydPassesEveryRule(t *testing.T) {
	t.Parallel()
	network := must(loopback.New(t.TempDir()))
	defer network.Close()
	network.RSAKey = rsaKey()
	receiver := must(network.Add(t.Context(), "b.example", `replay.on_fail = "reject"`, node.Options{Log: slog.New(slog.DiscardHandler)}))
	if err := receiver.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := network.DNS.Add(operatorZone()); err != nil {
		t.Fatal(err)
	}
	report := must(probe.Run(t.Context(), probe.Options{
		Sender: operator(), Server: receiver.MX.String(),
		Resolver: must(dnspolicy.New(dnspolicy.Options{Servers: []string{network.DNS.Addr()}})),
	}))
	if report.Count(probe.Pass) != len(report.Rules) || report.Recipient != "postmaster@b.example" {
		t.Errorf("got %+v", report)
	}
}
