package inbound

import (
	"slices"

	"relayd/internal/config"
	"relayd/internal/envelope"
	"relayd/message"
)

// branch is the recipients who get the same content from the same sender, and
// so share a message in the queue. Most messages have one.
type branch struct {
	branchKey
	recipients []message.Address
	asked      map[string]envelope.Recipient
}

type branchKey struct {
	alias  message.Address
	list   *config.List
	sender message.Address
	part   int // of a message for more than maxDomains
}

// maxDomains bounds a branch, since the queue rewrites a message's whole record
// for each of its destinations.
const maxDomains = 100

// branches gives each address one copy, however many recipients lead to it.
func (r *reception) branches() []*branch {
	var branches []*branch
	byKey := map[branchKey]*branch{}
	reached := map[message.Address]bool{}
	parts := map[string]int{} // by domain
	for _, recipient := range r.recipients {
		asked := recipient.asked
		for _, target := range recipient.targets {
			if reached[target.Address] {
				continue
			}
			reached[target.Address] = true
			if _, known := parts[target.Address.Domain]; !known {
				parts[target.Address.Domain] = len(parts) / maxDomains
			}
			key := branchKey{alias: target.Alias, list: target.List, sender: r.sender, part: parts[target.Address.Domain]}
			if r.fromStranger() {
				key.sender = r.directory.ForwardingSender(r.sender, target, r.now)
			}
			if byKey[key] == nil {
				byKey[key] = &branch{branchKey: key}
				branches = append(branches, byKey[key])
			}
			byKey[key].add(target.Address, asked)
			asked = withoutSuccess(asked)
		}
	}
	return branches
}

func (b *branch) add(address message.Address, asked envelope.Recipient) {
	b.recipients = append(b.recipients, address)
	if asked.Notify == nil && asked.Original == "" {
		return
	}
	if b.asked == nil {
		b.asked = map[string]envelope.Recipient{}
	}
	b.asked[address.Key()] = asked
}

// withoutSuccess is for an alias's members after the first: the sender asked
// for one report of success (RFC 3461 section 5.2.7.3).
func withoutSuccess(asked envelope.Recipient) envelope.Recipient {
	if i := slices.Index(asked.Notify, "SUCCESS"); i >= 0 {
		if asked.Notify = slices.Delete(slices.Clone(asked.Notify), i, i+1); len(asked.Notify) == 0 {
			asked.Notify = []string{"NEVER"}
		}
	}
	return asked
}
