package tenant

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"relayd/dnspolicy"
	"relayd/serci"
)

// survey is what DNS says of a domain's records at one time.
type survey struct {
	time    time.Time
	reports map[string]dnspolicy.TXTReport // by name, for those that were answered
	faults  map[string]error
}

// survey asks for all names at once.
func (r *Registry) survey(ctx context.Context, names []string) survey {
	s := survey{time: r.now(), reports: map[string]dnspolicy.TXTReport{}, faults: map[string]error{}}
	var mu sync.Mutex
	var wg sync.WaitGroup
	for _, name := range names {
		wg.Go(func() {
			report, err := r.options.Resolver.FreshTXT(ctx, name)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				s.faults[name] = err
			} else {
				s.reports[name] = report
			}
		})
	}
	wg.Wait()
	return s
}

// fault returns ErrDNS unless the name was answered.
func (s survey) fault(name string) error {
	if err := s.faults[name]; err != nil {
		return refuse(ErrDNS, "DNS gave no answer for %s, so nothing has changed; try again later. If the zone is signed, check its DNSSEC (%v)", name, err)
	}
	return nil
}

// note updates a sighting, unless DNS did not answer.
func (s survey) note(seen *Sighting, name string, found func(dnspolicy.TXTReport) bool) (answered bool) {
	report, answered := s.reports[name]
	if answered {
		*seen = Sighting{Time: s.time, Found: found(report), DNSSEC: report.Secure}
	}
	return answered
}

func (d Domain) challengeName() string { return "_relayd-challenge." + d.Name }

// names returns where the domain's records stand.
func (d Domain) names() []string { return append(d.keyNames(), d.challengeName(), d.Name) }

// provenBy looks for the token in a TXT record, which a CNAME may lead to, or as
// the first label of a CNAME's target.
func (d Domain) provenBy(report dnspolicy.TXTReport) bool {
	return slices.ContainsFunc(report.Records, func(text string) bool { return tokenIn(text) == d.Token }) ||
		slices.ContainsFunc(report.Aliases, func(target string) bool { return strings.HasPrefix(target, d.Token+".") })
}

// tokenIn reads a validation record: the token alone, or "token=" among other
// pairs (draft-ietf-dnsop-domain-verification-techniques, "Token Metadata").
func tokenIn(record string) string {
	record = strings.ToLower(record)
	for pair := range strings.FieldsSeq(record) {
		if token, found := strings.CutPrefix(pair, "token="); found {
			return token
		}
	}
	return strings.TrimSpace(record)
}

func hasPolicy(report dnspolicy.TXTReport) bool { return serci.ParsePolicy(report.Records).Sends }
