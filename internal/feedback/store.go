package feedback

import (
	"context"
	"time"

	"relayd/internal/feedback/suppression"
	"relayd/message"
)

// Copy is what a token stands for: one message to one recipient.
type Copy struct {
	// ID is part of the token. Without the secret it does not give the rest.
	ID        []byte          `json:"id"`
	Tenant    string          `json:"tenant"`
	QueueID   string          `json:"queue_id"`
	MessageID string          `json:"message_id,omitempty"`
	Sender    message.Address `json:"sender,omitzero"`
	Recipient message.Address `json:"recipient"`
	Expires   time.Time       `json:"expires"`
	// Reported holds what the tenant has been told of already.
	Reported []suppression.Reason `json:"reported,omitempty"`
}

// Store keeps copies until they expire.
type Store interface {
	// Save adds a copy, or replaces the one with its ID. It need not sync, if it is
	// durable once the delivery's outcome is: after a crash before that the message
	// is delivered again, which saves the same ID, so the first token works too.
	Save(ctx context.Context, c Copy) error
	// Find may return a copy that has expired.
	Find(ctx context.Context, id []byte) (c Copy, found bool, err error)
	// Prune removes what has expired. It may leave up to a minute more.
	Prune(ctx context.Context, now time.Time) error
	RemoveTenant(ctx context.Context, tenant string) error
	// Each visits every copy, until visit fails.
	Each(ctx context.Context, visit func(Copy) error) error
}
