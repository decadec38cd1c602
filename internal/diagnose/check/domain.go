package check

import (
	"context"
	"net/netip"
	"slices"
	"strings"

	"relayd/dnspolicy"
	"relayd/internal/auth/dmarc"
	"relayd/internal/auth/spf"
	"relayd/internal/node/records"
	"relayd/message"
	"relayd/serci"
)

func (c *checker) policy(ctx context.Context, record records.Record) Finding {
	f := about("policy", record.Name)
	texts, err := c.resolver.TXT(ctx, record.Name)
	if err != nil {
		return f.untold(err)
	}
	got, want := serci.ParsePolicy(texts), serci.ParsePolicy([]string{record.Value})
	tried := slices.DeleteFunc(texts, func(text string) bool { return !strings.Contains(strings.ToLower(text), "serci") })
	switch {
	case record.Withheld && got.Sends:
		return f.is(Fault, "the policy says that all our mail is sealed, but a route has sign = false, so honest mail looks replayed").
			mend("Remove sign = false, or take the serci tags out of:", tried...)
	case record.Withheld:
		return f.is(OK, "there is none, as there must not be while a route has sign = false")
	case !got.Sends && len(tried) > 0:
		return f.is(Warning, "%q is void: it has an unknown version, a bad value, or two values for one tag", tried).
			mend("Replace it with:", record.Line())
	case !got.Sends:
		return f.is(Warning, "there is none, so the domain's mail is not guarded against replay").mend("Publish:", record.Line())
	case want.Domain == "" || got == want:
		return f.is(OK, "%s", got)
	case got.Domain == "" || got.Domain == want.Domain:
		return f.is(Warning, "%q does not ask senders for all that this instance checks", got).mend("Replace it with:", record.Line())
	}
	switch place, err := c.placeAmongMX(ctx, record.Name); {
	case err != nil:
		return f.untold(err)
	case place.behindOthers:
		return f.is(OK, "it names %s, and another MX comes before this one", got.Domain)
	}
	return f.is(Fault, "senders seal for %s, and this instance seals as %s, so honest mail looks replayed", got.Domain, want.Domain).
		mend("Replace it with:", record.Line())
}

// place is where this instance stands among a domain's MX hosts.
type place struct {
	hosts        []string
	listed       bool
	behindOthers bool
}

func (c *checker) placeAmongMX(ctx context.Context, domain string) (p place, err error) {
	hosts, err := c.resolver.MX(ctx, domain)
	for _, mx := range hosts {
		p.hosts = append(p.hosts, mx.Host)
	}
	for _, mx := range hosts {
		if p.listed, err = c.isThisHost(ctx, mx); p.listed || err != nil {
			p.behindOthers = mx.Preference > hosts[0].Preference
			return p, err
		}
	}
	p.behindOthers = len(hosts) > 0
	return p, err
}

// isThisHost also knows another name for one of our addresses.
func (c *checker) isThisHost(ctx context.Context, mx dnspolicy.MX) (bool, error) {
	if mx.Host == c.config.Hostname || mx.Host == "" {
		return mx.Host != "", nil
	}
	ours, err := c.resolver.Addresses(ctx, c.config.Hostname)
	if err != nil {
		return false, err
	}
	theirs, err := c.resolver.Addresses(ctx, mx.Host)
	return slices.ContainsFunc(theirs.Addrs, func(a netip.Addr) bool { return slices.Contains(ours.Addrs, a) }), err
}

func (c *checker) mx(ctx context.Context, record records.Record) Finding {
	f := about("mx", record.Name)
	switch place, err := c.placeAmongMX(ctx, record.Name); {
	case err != nil:
		return f.untold(err)
	case len(place.hosts) == 0:
		return f.is(Warning, "there is no MX record, so mail goes to the domain's own address, if it has one").mend("Publish:", record.Line())
	case slices.Contains(place.hosts, ""):
		return f.is(Fault, "a null MX says that the domain takes no mail (RFC 7505)").mend("Replace it with:", record.Line())
	case !place.listed:
		return f.is(Warning, "mail goes to %s, not to %s", strings.Join(place.hosts, ", "), c.config.Hostname).
			mend("Unless it is handed on from there, publish:", record.Line())
	case place.behindOthers:
		return f.is(OK, "%s is a backup MX, behind %s", c.config.Hostname, place.hosts[0])
	}
	return f.is(OK, "mail comes to %s", c.config.Hostname)
}

func (c *checker) spf(ctx context.Context, record records.Record) Finding {
	f := about("spf", record.Name)
	texts, err := c.resolver.TXT(ctx, record.Name)
	if err != nil {
		return f.untold(err)
	}
	texts = slices.DeleteFunc(texts, func(text string) bool { return !strings.HasPrefix(strings.ToLower(text)+" ", "v=spf1 ") })
	if len(texts) == 0 {
		return f.is(Warning, "there is no SPF record").mend("Publish:", record.Line())
	} else if len(texts) > 1 {
		return f.is(Fault, "there are %d SPF records, which voids them all (RFC 7208 section 4.5)", len(texts)).
			mend("Join them into one, which must allow at least this:", record.Line())
	}
	sources, err := c.sources(ctx)
	if err != nil {
		return f.untold(err)
	} else if len(sources) == 0 {
		return f.untold(c.config.Hostname + " has no address to try the record with")
	}
	for _, source := range sources {
		switch v := spf.Check(ctx, c.resolver, source.ip, c.config.Hostname, postmaster(record.Name)); v.Result {
		case spf.Pass:
		case spf.TempError:
			return f.untold(v.Reason)
		case spf.PermError:
			return f.is(Fault, "the record is void: %s", v.Reason).mend("Mend it, or replace it with:", record.Line())
		default:
			record.Value = "v=spf1 " + source.mechanism + texts[0][len("v=spf1"):]
			return f.is(Warning, "mail sent straight from %s gets spf=%s", source.ip, v.Result).mend("Replace the record with:", record.Line())
		}
	}
	return f.is(OK, "%q allows this host", texts[0])
}

func (c *checker) dmarc(ctx context.Context, record records.Record) Finding {
	domain := strings.TrimPrefix(record.Name, "_dmarc.")
	f := about("dmarc", domain)
	// The verdict on a message that nothing authenticates shows the policy.
	v := dmarc.Evaluate(ctx, c.resolver, dmarc.Input{From: []message.Address{postmaster(domain)}})
	texts, err := c.resolver.TXT(ctx, record.Name)
	switch {
	case err != nil:
		return f.untold(err)
	case v.Result == dmarc.TempError:
		return f.untold(v.Reason)
	case v.Result == dmarc.Fail:
		return f.is(OK, "the policy in force is %s", v.Policy)
	case len(texts) > 0:
		return f.is(Warning, "%q is not one usable DMARC record", texts).mend("Mend it, or replace it with:", record.Line())
	}
	return f.is(Warning, "there is no DMARC record, which large receivers ask of bulk senders").mend("Publish:", record.Line())
}

func postmaster(domain string) message.Address {
	return message.Address{Local: "postmaster", Domain: domain}
}
