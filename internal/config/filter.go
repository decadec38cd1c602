package config

import (
	"cmp"
	"time"
)

// What can be done with a suspect message.
const (
	Mark       = "mark"
	Quarantine = "quarantine"
	Defer      = "defer"
	Reject     = "reject"
	Accept     = "accept"
)

// Replay says what the MX does about replayed mail.
type Replay struct {
	// For chain=fail: "mark", "quarantine" or "reject". A mailbox forward that
	// bypasses its relay looks like a replay, hence the default.
	OnFail string `toml:"on_fail"`
	// Domains whose word is taken that a message they changed was the author's,
	// so that chain=pass counts as a DMARC pass.
	TrustedForwarders []string `toml:"trusted_forwarders"`
}

func defaultReplay() Replay {
	return Replay{OnFail: Mark}
}

func (r *Replay) check(at place) {
	at.key("on_fail").oneOf(&r.OnFail, Mark, Quarantine, Reject)
	at.key("trusted_forwarders").domains(r.TrustedForwarders)
}

// DMARC says what the MX does about a sender's DMARC policy.
type DMARC struct {
	// Reject or quarantine as the policy asks. If false, only record the result.
	Enforce bool `toml:"enforce"`
}

// Milter is a content filter. Filters see each message in the order given,
// before it is queued and signed.
type Milter struct {
	// "host:port", "inet:host:port" or "unix:/path".
	Address string `toml:"address"`
	// When the filter cannot be reached: "defer" (the default) or "accept".
	OnError string `toml:"on_error"`
	// How long to wait for each of its answers. Default: "30s".
	Timeout Duration `toml:"timeout"`
}

func (m *Milter) check(at place) {
	if m.Address == "" {
		at.key("address").fail(`name the filter, such as "127.0.0.1:11332"`)
	}
	m.OnError = cmp.Or(m.OnError, Defer)
	at.key("on_error").oneOf(&m.OnError, Defer, Accept)
	m.Timeout = cmp.Or(m.Timeout, Duration(30*time.Second))
	at.key("timeout").duration(m.Timeout)
}
