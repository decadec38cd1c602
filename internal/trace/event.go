// Package trace keeps the story of each message for a while, and counts of
// what happened in each minute. It never holds up mail: events are written in
// the background, and dropped when the store cannot keep up.
package trace

import (
	"time"

	"relayd/message"
)

// Kind says what happened. Its values are stored, and shown in JSON.
type Kind string

// The kinds of event.
const (
	Received    Kind = "received"    // accepted, or made here, and queued
	Rejected    Kind = "rejected"    // refused after its content was seen, and never queued
	Judged      Kind = "judged"      // given its verdict after it was received
	Quarantined Kind = "quarantined" // held because of its verdict
	Delivered   Kind = "delivered"
	Deferred    Kind = "deferred"
	Bounced     Kind = "bounced"
	Held        Kind = "held"
	Released    Kind = "released"
	Retried     Kind = "retried"
	Deleted     Kind = "deleted"
)

// Event is one step in a message's story. Only Kind and QueueID are required.
// A message is found through the MessageID, Sender and Recipients of its
// Received or Rejected event. Its other events need not repeat the first two,
// but each should name the Tenant, by which it is counted.
type Event struct {
	Time       time.Time         `json:"time"` // now, if left zero
	QueueID    string            `json:"queue_id"`
	Kind       Kind              `json:"kind"`
	Tenant     string            `json:"tenant,omitempty"`
	MessageID  string            `json:"message_id,omitempty"`
	Sender     message.Address   `json:"sender,omitzero"`
	Recipients []message.Address `json:"recipients,omitempty"` // those whom this event concerns
	Size       int64             `json:"size,omitempty"`       // in bytes

	Remote string `json:"remote,omitempty"` // the client, or the next hop
	TLS    string `json:"tls,omitempty"`    // such as "TLS 1.3"; empty for plain text
	Code   int    `json:"code,omitempty"`   // of the SMTP reply
	Status string `json:"status,omitempty"` // the enhanced code (RFC 3463)
	Reply  string `json:"reply,omitempty"`  // the reply's text, or the reason for an action

	SERCI       string   `json:"serci,omitempty"`        // the co-signature's result
	Chain       string   `json:"chain,omitempty"`        // none, pass, neutral or fail; counted, so give it once per message
	ChainCause  string   `json:"chain_cause,omitempty"`  // such as "serci-fail"
	ChainPath   []string `json:"chain_path,omitempty"`   // oldest first
	Replay      bool     `json:"replay,omitempty"`       // a DKIM signature was seen too often; counted like Chain
	FlowID      string   `json:"flow_id,omitempty"`      // <id>@<d>
	AuthResults string   `json:"auth_results,omitempty"` // the value of our Authentication-Results

	RelatedID string `json:"related_id,omitempty"` // a bounce's queue id, or on a bounce the original's
}
