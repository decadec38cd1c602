package seal

import (
	"slices"

	"relayd/arc"
	"relayd/chain"
	"relayd/internal/envelope"
	"relayd/message"
)

// Split returns the recipients of each copy. Those travel together for whom the
// seal would be the same, and who need no Forwarded-to, which would show one
// hidden recipient to another.
func (s *Sealer) Split(m Message, hop Hop, recipients []message.Address) [][]message.Address {
	if s.hasFeedback(m, hop) {
		return slices.Collect(slices.Chunk(recipients, 1))
	}
	if len(recipients) == 1 || hop.Mailbox || !seals(m, hop) {
		return [][]message.Address{recipients}
	}
	var groups [][]message.Address
	shared := map[string]int{} // by the receiver that the seal names
	declare := mustDeclare(m, hop)
	for _, recipient := range recipients {
		_, receiver := hop.receiverTag(recipient)
		i, found := shared[receiver]
		switch {
		case declare(recipient):
			groups = append(groups, []message.Address{recipient})
		case found:
			groups[i] = append(groups[i], recipient)
		default:
			shared[receiver] = len(groups)
			groups = append(groups, []message.Address{recipient})
		}
	}
	return groups
}

// hasFeedback reports whether each copy gets its recipient's own Wrong-Recipient
// or unsubscribe fields. They count only under a DKIM signature, and must not
// lead a tenant to an alias's members.
func (s *Sealer) hasFeedback(m Message, hop Hop) bool {
	return m.Tenant != "" && !hop.Unsigned && m.Envelope.Alias.IsZero() && s.Feedback.PerRecipient(m.Tenant)
}

// seals reports whether the copy gets an ARC set. After a cv=fail RFC 8617
// section 5.1.3 ends the chain, while aware receivers want the evidence.
func seals(m Message, hop Hop) bool {
	switch {
	case hop.Unsigned, m.Envelope.ChainStatus == envelope.Unverified, arc.NextInstance(m.Header) > arc.MaxSets:
		return false
	case hop.Mailbox:
		return hop.KeepSeals
	}
	return hop.Serci != "" || arc.Parse(m.Header).Newest().CV != arc.Fail
}

// mustDeclare returns the test for whether a recipient needs a Forwarded-to.
func mustDeclare(m Message, hop Hop) func(message.Address) bool {
	mode := hop.daraMode()
	if mode != chain.DARAVerify {
		return func(message.Address) bool { return mode != "" }
	}
	visible := chain.VisibleRecipients(m.Header)
	return func(recipient message.Address) bool { return !visible.Has(recipient) }
}

// daraMode returns the seal's dara=, or "".
func (h Hop) daraMode() string {
	switch {
	case h.Mailbox, h.DARAOnlyIfAware && h.Serci == "" && !h.VerifiesDARA:
		return ""
	case h.VerifiesDARA:
		return chain.DARAVerify
	}
	return chain.DARADiscretionary
}

// receiverTag returns the tag by which the seal names the next hop.
func (h Hop) receiverTag(recipient message.Address) (name, value string) {
	if h.Serci != "" {
		return "serci", h.Serci
	}
	return "snr", recipient.Domain
}
