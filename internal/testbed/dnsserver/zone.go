// Package dnsserver holds DNS records in memory and answers from them as a
// recursive resolver would: on loopback for the demo, the testbed and tests, or
// with no socket at all.
package dnsserver

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"relayd/internal/text/dnstext"
)

// defaultTTL is for records that state none, in seconds.
const defaultTTL = 300

// Fault is a way of answering badly.
type Fault int

// The faults of SetFault.
const (
	Healthy       Fault = iota
	ServerFailure       // SERVFAIL
	Timeout             // no answer
	BareCNAME           // the name's CNAME is given but not followed
)

// Zone is a set of records under any names. It may be changed while it is
// served. In its methods, names are in any case, with or without the final dot,
// and a record type is a mnemonic such as "MX", or "" for every type.
type Zone struct {
	mu      sync.Mutex
	records map[string][]dns.RR
	below   map[string]int // how many records stand at or under a name
	secure  map[string]bool
	faults  map[question]Fault
	queries map[question]int
}

type question struct{ name, recordType string }

// Parse reads zone-file text, which may be empty. Relative names are taken
// from the root, and TTL and class may be left out.
func Parse(text string) (*Zone, error) {
	z := &Zone{
		records: map[string][]dns.RR{},
		below:   map[string]int{},
		secure:  map[string]bool{},
		faults:  map[question]Fault{},
		queries: map[question]int{},
	}
	if err := z.Add(text); err != nil {
		return nil, err
	}
	return z, nil
}

// Add adds the records in zone-file text: all of them, or on an error none.
// A record that is already there is passed over.
func (z *Zone) Add(text string) error {
	records, err := parseRecords(text)
	if err != nil {
		return err
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	for _, record := range records {
		name := dnstext.PlainName(record.Header().Name)
		if !slices.ContainsFunc(z.records[name], func(old dns.RR) bool { return dns.IsDuplicate(old, record) }) {
			z.replace(name, append(z.records[name], record))
		}
	}
	return nil
}

func parseRecords(text string) ([]dns.RR, error) {
	text = strings.ReplaceAll(strings.TrimPrefix(text, "\ufeff"), "\r\n", "\n")
	parser := dns.NewZoneParser(strings.NewReader(text+"\n"), ".", "")
	parser.SetDefaultTTL(defaultTTL)
	var records []dns.RR
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		if record.Header().Name == "" {
			return nil, fmt.Errorf("the first record has no name, as its line starts with white space:%s", record)
		}
		records = append(records, record)
	}
	return records, parser.Err()
}

// Remove removes a name's records of one type.
func (z *Zone) Remove(name, recordType string) {
	name = dnstext.PlainName(name)
	z.mu.Lock()
	defer z.mu.Unlock()
	z.replace(name, slices.DeleteFunc(slices.Clone(z.records[name]), func(record dns.RR) bool {
		return recordType == "" || recordType == dns.TypeToString[record.Header().Rrtype]
	}))
}

func (z *Zone) replace(name string, records []dns.RR) {
	for ancestor := range upFrom(name) {
		z.below[ancestor] += len(records) - len(z.records[name])
	}
	z.records[name] = records
}

// SetFault says how questions for a name and type are answered from now on.
// The name "*" stands for every name. The most exact setting holds.
func (z *Zone) SetFault(name, recordType string, fault Fault) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.faults[question{dnstext.PlainName(name), recordType}] = fault
}

// SetSecure says whether answers for a name, and the names under it, have the
// AD bit, as if DNSSEC had validated them. The nearest setting holds.
func (z *Zone) SetSecure(name string, secure bool) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.secure[dnstext.PlainName(name)] = secure
}

// Queries returns how often a name and type were asked for. The name "*" stands
// for every name.
func (z *Zone) Queries(name, recordType string) int {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.queries[question{dnstext.PlainName(name), recordType}]
}

// String returns the records as zone-file text, sorted by name.
func (z *Zone) String() string {
	z.mu.Lock()
	defer z.mu.Unlock()
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(z.records)) {
		for _, record := range z.records[name] {
			text.WriteString(strings.ReplaceAll(record.String(), "\t", " ") + "\n")
		}
	}
	return text.String()
}

// TXT answers as (*dnspolicy.Resolver).TXT does, without a socket.
func (z *Zone) TXT(_ context.Context, name string) ([]string, error) {
	reply := z.answer(new(dns.Msg).SetQuestion(strings.ReplaceAll(name, `\`, `\\`), dns.TypeTXT))
	if reply == nil || reply.Rcode == dns.RcodeServerFailure {
		return nil, fmt.Errorf("the zone gives no answer for the TXT records of %q", name)
	}
	var texts []string
	for _, record := range reply.Answer {
		if txt, ok := record.(*dns.TXT); ok {
			texts = append(texts, dnstext.JoinTXT(txt.Txt))
		}
	}
	return texts, nil
}
