// Package check holds an instance's configuration against its files, its clock
// and live DNS, and says how to mend each fault. It talks to the configured DNS
// servers alone.
package check

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"relayd/dnspolicy"
	"relayd/internal/admin"
	"relayd/internal/auth/keyring"
	"relayd/internal/config"
	"relayd/internal/node/records"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // mail flows, but less safely than it could; or nothing could be told
	Fault   Level = "fault"   // mail is lost, refused or taken for a replay
)

// Finding is the outcome of one check. Its text may quote DNS.
type Finding struct {
	Check   string `json:"check"`
	Subject string `json:"subject"`
	Level   Level  `json:"level"`
	Detail  string `json:"detail"`
	// Remedy says what to do, with the Lines if there are any: records,
	// settings or commands, exactly as they must be written.
	Remedy string   `json:"remedy,omitempty"`
	Lines  []string `json:"lines,omitempty"`
}

// about starts a finding.
func about(check, subject string) Finding { return Finding{Check: check, Subject: subject} }

func (f Finding) is(level Level, format string, args ...any) Finding {
	f.Level, f.Detail = level, fmt.Sprintf(format, args...)
	return f
}

func (f Finding) mend(remedy string, lines ...string) Finding {
	f.Remedy, f.Lines = remedy, lines
	return f
}

// untold is for a failure of DNS, which says nothing about a record.
func (f Finding) untold(cause any) Finding { return f.is(Warning, "could not tell: %v", cause) }

// Options are what Run takes from its process.
type Options struct {
	// Keys reads the instance's keys.
	Keys func(context.Context, *config.Config) (keyring.Keys, error)
	// TenantDomains lists the domains of all tenants.
	TenantDomains func(context.Context) ([]admin.Domain, error)
	Now           time.Time
}

type checker struct {
	Options
	config   *config.Config
	resolver *dnspolicy.Resolver
}

// Run checks the configuration at path.
func Run(ctx context.Context, path string, options Options) []Finding {
	file := about("config", path)
	cfg, err := config.Load(path)
	if err != nil {
		var faults []Finding
		for line := range strings.Lines(err.Error()) {
			faults = append(faults, file.is(Fault, "%s", strings.TrimSpace(line)))
		}
		return faults
	}
	c := &checker{Options: options, config: cfg}
	if c.resolver, err = dnspolicy.New(dnspolicy.Options{Servers: cfg.DNS.Servers, Trusted: cfg.DNS.Trusted}); err != nil {
		return []Finding{file.is(Fault, "%v", err)}
	}
	return slices.Concat([]Finding{file.is(OK, "every setting is known and well-formed")}, c.files(), together(ctx, c.checks(path)), c.tenants(ctx))
}

type check func(context.Context) []Finding

func (c *checker) checks(path string) []check {
	checks := []check{c.keys}
	byKind := map[records.Kind]func(context.Context, records.Record) Finding{
		records.Policy: c.policy, records.MX: c.mx, records.SPF: c.spf, records.DMARC: c.dmarc,
	}
	for _, record := range records.For(c.config, keyring.Keys{}, records.Domains(c.config)...) {
		if judge := byKind[record.Kind]; judge != nil {
			checks = append(checks, func(ctx context.Context) []Finding { return []Finding{judge(ctx, record)} })
		}
	}
	return append(checks, c.host, c.certificates, c.validation, func(ctx context.Context) []Finding { return c.clock(ctx, path) })
}

// atOnce checks run together, so that a dead DNS server is waited for but once.
const atOnce = 32

func together(ctx context.Context, checks []check) []Finding {
	found, turns := make([][]Finding, len(checks)), make(chan struct{}, atOnce)
	var running sync.WaitGroup
	for i, check := range checks {
		turns <- struct{}{}
		running.Go(func() {
			found[i] = check(ctx)
			<-turns
		})
	}
	running.Wait()
	return slices.Concat(found...)
}
