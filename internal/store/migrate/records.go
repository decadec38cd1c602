package migrate

import (
	"time"

	"relayd/dnspolicy"
	"relayd/internal/admin/apitoken"
	"relayd/internal/reputation"
	"relayd/internal/tenant"
	"relayd/internal/tenant/quota"
)

// Record is one thing that a store keeps, other than a message or a tenant.
type Record struct {
	// Kind names it for people, in the plural.
	Kind string
	// Origin is its bytes in the source, of which its receipt is made.
	Origin []byte
	// Value is of one of the types below, or a suppression.Entry, a feedback.Copy,
	// a webhook.Call, a reputation.Rule, a []trace.Event or a trace.Counts.
	Value any
	// Damage, unless nil, says why there is no Value.
	Damage error
}

// Tenants are tenants, users and domains, to be saved only at this generation of the target.
type Tenants struct {
	Generation uint64
	Records    tenant.Records
}

// Token is a token of the admin API.
type Token struct {
	apitoken.Token
	Hash string
}

// PausedTenant is a tenant whose mail is not delivered.
type PausedTenant string

// Quota is what a tenant has sent.
type Quota struct {
	Tenant string
	Tally  quota.Tally
}

// Expiring is a value that both stores keep as the same bytes.
type Expiring struct {
	ID, Value []byte
	Expires   time.Time
}

// Cosignature is a used co-signature, with the name of its connection.
type Cosignature Expiring

// ReplayCount is a dkimreplay.Record.
type ReplayCount Expiring

// SpamReport says that a message has been reported.
type SpamReport Expiring

// Score is a subject's reputation.
type Score struct {
	Subject reputation.Subject
	Tally   reputation.Tally
}

// Spent is how much a limited flow has sent in the period that Ends.
type Spent struct {
	Flow     string
	Ends     time.Time
	Messages int
}

// Policy is a domain's cached MTA-STS policy.
type Policy struct {
	Domain string
	Policy *dnspolicy.STSPolicy
}
