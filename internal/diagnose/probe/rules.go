package probe

import (
	"fmt"
	"slices"
	"strings"
)

// need is what earlier rules must have found. Each includes those before it.
type need int

const (
	needsNothing need = iota
	needsOffer
	needsPolicy
	needsAcceptance
)

// The rules that all others build on.
const policyRule, offerRule, lateRule = "policy", "offered", "late"

type rule struct {
	name   string
	basis  Basis
	needs  need
	run    func(*trial) outcome
	demand string
}

// choose returns the named rules and what they build on, or without names all.
func choose(names []string) ([]rule, error) {
	all := rules()
	var known []string
	for _, r := range all {
		known = append(known, r.name)
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no rule %q; the rules are %s", name, strings.Join(known, ", "))
		}
	}
	wanted := append([]string{policyRule, offerRule, lateRule}, names...)
	return slices.DeleteFunc(all, func(r rule) bool { return len(names) > 0 && !slices.Contains(wanted, r.name) }), nil
}

// rules returns the rules in the order in which they must run.
func rules() []rule {
	return []rule{
		{policyRule, Draft, needsNothing, (*trial).policyIsPublished, "The domain publishes a policy that names its receiver"},
		{offerRule, Draft, needsNothing, (*trial).isOffered, "SERCI is offered under TLS, with a timestamp of digits"},
		{"timestamp", Draft, needsOffer, (*trial).timestampIsSane, "The timestamp is the time in UTC seconds"},
		{"fresh-timestamp", Choice, needsOffer, (*trial).timestampIsFresh, "Each EHLO gives a new timestamp"},
		{"plain-not-offered", Choice, needsOffer, (*trial).isHiddenWithoutTLS, "SERCI is not offered without TLS"},
		{lateRule, Draft, needsPolicy, (*trial).takesLate, "A valid co-signature after the message is accepted"},
		{"plain-refused", Draft, needsAcceptance, (*trial).refusesWithoutTLS, "The command is refused without TLS"},

		{"bad-signature", Draft, needsAcceptance, (*trial).refusesBadSignature, "A signature that does not verify is refused"},
		{"wrong-timestamp", Draft, needsAcceptance, (*trial).refusesWrongTimestamp, "A signature of another timestamp is refused"},
		{"other-message", Draft, needsAcceptance, (*trial).refusesOtherMessage, "Another message's hashes are refused"},
		{"changed-body", Draft, needsAcceptance, (*trial).refusesChangedBody, "A body that changed after sealing is refused"},
		{"other-receiver", Draft, needsAcceptance, (*trial).refusesOtherReceiver, "A seal for another receiver is refused"},
		{"second-connection", Choice, needsAcceptance, (*trial).refusesSecondUse, "A signature is refused on a second connection"},

		{"syntax", Draft, needsAcceptance, (*trial).refusesBadSyntax, "A malformed command is refused"},
		{"out-of-order", Choice, needsAcceptance, (*trial).refusesOutOfOrder, "The command is refused before MAIL"},
		{"repeated", Choice, needsAcceptance, (*trial).refusesRepeat, "A second command for one message is refused"},
		{"out-of-time", Draft, needsAcceptance, (*trial).renewsOnce, "out-of-time is granted once at most"},
		{"out-of-time-forms", Choice, needsAcceptance, (*trial).renewsInBothForms, "out-of-time gives a timestamp, quoted or not"},

		{"hash-order", Choice, needsAcceptance, (*trial).takesEitherOrder, "The hashes are accepted in either order"},
		{"padding", Choice, needsAcceptance, (*trial).takesEitherPadding, "base64 is accepted with and without padding"},
		{"algorithms", Choice, needsAcceptance, (*trial).takesEitherAlgorithm, "RSA and Ed25519 are both accepted"},

		{"early", Extension, needsAcceptance, (*trial).takesEarly, "A valid co-signature before the message is accepted"},
		{"early-bad-signature", Extension, needsAcceptance, (*trial).refusesBadEarly, "A bad signature before the message is refused"},
	}
}
