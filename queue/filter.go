package queue

import (
	"slices"
	"strings"
	"time"

	"relayd/message"
)

// Filter selects the messages that meet all of its conditions. The zero Filter
// selects every message.
type Filter struct {
	// IDs, unless nil, lists the only ids to select. An empty list selects nothing.
	IDs    []string
	State  State
	Tenant string
	// Sender and Recipient are each an address, or a domain with or without a leading
	// "@", in any case. The null sender is "<>".
	Sender    string
	Recipient string
	// Destination and Recipient must hold for one and the same recipient that is not done.
	Destination string
	// ReceivedBefore and ReceivedAfter are exclusive.
	ReceivedBefore time.Time
	ReceivedAfter  time.Time
}

// Match reports whether the filter selects m.
func (f *Filter) Match(m *Message) bool {
	return (f.IDs == nil || slices.Contains(f.IDs, m.ID)) &&
		(f.State == "" || f.State == m.State()) &&
		(f.Tenant == "" || f.Tenant == m.Tenant) &&
		(f.ReceivedBefore.IsZero() || m.Received.Before(f.ReceivedBefore)) &&
		(f.ReceivedAfter.IsZero() || m.Received.After(f.ReceivedAfter)) &&
		matchAddress(f.Sender, m.Sender) &&
		slices.ContainsFunc(m.Recipients, f.matchRecipient)
}

func (f *Filter) matchRecipient(r Recipient) bool {
	return !r.Done() && (f.Destination == "" || f.Destination == r.Destination) && matchAddress(f.Recipient, r.Address)
}

func matchAddress(pattern string, address message.Address) bool {
	switch at := strings.LastIndexByte(pattern, '@'); {
	case pattern == "":
		return true
	case pattern == "<>":
		return address.IsZero()
	case !strings.EqualFold(pattern[at+1:], address.Domain):
		return false
	default:
		return at <= 0 || strings.EqualFold(pattern, address.String())
	}
}

// normal returns the filter with its domains as addresses have them, in A-labels.
func (f Filter) normal() Filter {
	for _, pattern := range []*string{&f.Sender, &f.Recipient} {
		start := strings.LastIndexByte(*pattern, '@') + 1
		if domain, err := message.ParseDomain((*pattern)[start:]); err == nil {
			*pattern = (*pattern)[:start] + domain
		}
	}
	return f
}
