package tenant

import (
	"fmt"
	"strings"
	"time"

	"relayd/internal/config"
	"relayd/internal/dnstext"
	"relayd/serci"
)

// The challenge's TTL is short, so that a mistake in it is soon mended.
const challengeTTL, recordTTL = 300, 3600

// Record is a TXT record of a tenant's domain.
type Record struct {
	// Purpose is "ownership", "key" or "policy".
	Purpose string `json:"purpose"`
	Name    string `json:"name"`
	TTL     int    `json:"ttl"`
	Text    string `json:"text"`
	// State is "published", "missing" or "unchecked", as Seen has it.
	State string   `json:"state"`
	Seen  Sighting `json:"seen,omitzero"`
	// Obsolete marks a record that need not be published.
	Obsolete bool `json:"obsolete"`
	// Note tells the domain's owner what the record is for, in one or more lines.
	Note string `json:"note"`
}

func newRecord(purpose, name, text string, seen Sighting, note string) Record {
	record := Record{Purpose: purpose, Name: name, TTL: recordTTL, Text: text, State: "missing", Seen: seen, Note: note}
	if seen.Found {
		record.State = "published"
	} else if seen.Time.IsZero() {
		record.State = "unchecked"
	}
	return record
}

// Records returns what the owner of a domain must publish.
func (r *Registry) Records(d Domain) []Record {
	now, instance := r.now(), r.options.Config().Domain
	records := []Record{d.challengeRecord(instance)}
	if d.Name == instance { // its keys and policy are the instance's
		return records
	}
	for _, k := range d.Keys {
		record := newRecord("key", k.name(d.Name), k.Record, k.Seen, k.note(now))
		record.Obsolete = k.State == KeyRetired && now.After(k.KeepUntil)
		records = append(records, record)
	}
	return append(records, newRecord("policy", d.Name, serci.Policy{Sends: true}.String(), d.Policy,
		"Says that this domain's mail is sealed against replay. Add it beside the other TXT\nrecords at this name. It changes nothing about where the domain receives mail."))
}

func (d Domain) challengeText() string { return "token=" + d.Token + " expiry=never" }

func (d Domain) challengeRecord(instance string) Record {
	note := fmt.Sprintf("Lets the tenant %s send as %s, but not its subdomains, through %s.\n", d.Tenant, d.Name, instance)
	usable := d.State == Pending || d.State == Verified
	if !usable {
		note += fmt.Sprintf("This token has %s; `relayd domain add %s %s` issues a new one.", d.State, d.Tenant, d.Name)
	} else {
		if !d.Deadline().IsZero() {
			note += fmt.Sprintf("Publish it and run `relayd domain verify %s` before %s.\n", d.Name, d.Deadline().Format(time.RFC3339))
		}
		note += fmt.Sprintf("It must stay: it is checked every %s, and the right ends %s after it is found missing.\n"+
			"In its place you may publish: %s. %d IN CNAME %s.dcv.%s.",
			config.Duration(checkInterval), config.Duration(gracePeriod), d.challengeName(), challengeTTL, d.Token, instance)
	}
	record := newRecord("ownership", d.challengeName(), d.challengeText(), d.Proof, note)
	record.TTL, record.Obsolete = challengeTTL, !usable
	return record
}

func (k Key) note(now time.Time) string {
	switch {
	case k.State == KeyNext:
		return "A new " + k.Kind + " key. It signs once it has been seen in DNS."
	case k.State == KeyActive:
		return "The " + k.Kind + " key that signs, as long as it is in DNS."
	case now.After(k.KeepUntil):
		return "A retired " + k.Kind + " key. Its record can be removed now."
	}
	return "A retired " + k.Kind + " key. Its record can be removed after " + k.KeepUntil.Format(time.RFC3339) + "."
}

// Zone returns a domain's Records as zone-file lines and comments. SPF and DMARC
// are comments only: a second record of either kind would void the first.
func (r *Registry) Zone(d Domain) string {
	var zone strings.Builder
	comment := func(text string) { zone.WriteString("; " + strings.ReplaceAll(text, "\n", "\n; ") + "\n") }
	for _, record := range r.Records(d) {
		comment(record.Note)
		if line := dnstext.TXTLine(record.Name, record.TTL, record.Text); record.Obsolete {
			comment(line)
		} else {
			zone.WriteString(line + "\n")
		}
		zone.WriteString("\n")
	}
	host := r.options.Config().Hostname
	comment("SPF: add a:" + host + " to the domain's record. Only if it has none, publish:\n" +
		dnstext.TXTLine(d.Name, recordTTL, "v=spf1 a:"+host+" ~all") + "\n" +
		"DMARC: keep the domain's record. Only if it has none, start with:\n" +
		dnstext.TXTLine("_dmarc."+d.Name, recordTTL, "v=DMARC1; p=none"))
	return zone.String()
}
