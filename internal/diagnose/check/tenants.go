package check

import (
	"context"
	"slices"

	"relayd/internal/admin"
	"relayd/internal/node/datadir"
	"relayd/internal/tenant"
	"relayd/internal/text/dnstext"
)

// tenants reports what was last seen of the tenants' records. A missing one is a
// warning, as it is the tenant's to mend and harms no other mail.
func (c *checker) tenants(ctx context.Context) (findings []Finding) {
	// Asking would set up a data_dir that is not there, which keys reports.
	if datadir.Dir(c.config.DataDir).IsNew() {
		return nil
	}
	all := about("tenant", "tenants' domains")
	domains, err := c.TenantDomains(ctx)
	if err != nil {
		return []Finding{all.untold(err)}
	}
	for _, domain := range domains {
		if f, incomplete := missingRecords(domain); incomplete {
			findings = append(findings, f)
		}
	}
	if complete := len(domains) - len(findings); complete > 0 {
		findings = append(findings, all.is(OK, "%d of %d had all their records when relayd last looked", complete, len(domains)))
	}
	return findings
}

func missingRecords(d admin.Domain) (f Finding, incomplete bool) {
	f = about("tenant", d.Name)
	if !slices.Contains([]string{tenant.Pending, tenant.Verified}, d.State) {
		return f.is(Warning, "the claim of %s has %s", d.Tenant, d.State).
			mend("Get a new token with:", "relayd domain add "+d.Tenant+" "+d.Name), true
	}
	var lines []string
	for _, record := range d.Records {
		if record.State != "published" && !record.Withheld {
			lines = append(lines, dnstext.TXTLine(record.Name, record.TTL, record.Text))
		}
	}
	when := "DNS has not been asked yet"
	if !d.Checked.IsZero() {
		when = "DNS was last asked at " + instant(d.Checked)
	}
	return f.is(Warning, "the claim of %s is %s, and not all its records have been seen; %s", d.Tenant, d.State, when).
		mend("Have the tenant publish these, then run `relayd domain verify "+d.Name+"`:", lines...), len(lines) > 0
}
