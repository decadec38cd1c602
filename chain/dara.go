package chain

import (
	"slices"
	"strconv"
	"strings"

	"relayd/arc"
	"relayd/message"
)

// The values of dara= in a seal.
const (
	DARAVerify        = "v" // the receiver must check its recipients
	DARADiscretionary = "d" // a naive forwarder may have changed them
)

const forwardedToName = "Forwarded-to"

// Recipients is a set of addresses, compared without regard to case.
type Recipients map[string]bool

// Has reports whether the address is in the set.
func (r Recipients) Has(address message.Address) bool { return r[address.Key()] }

// VisibleRecipients returns the addresses in To and Cc. Any other recipient
// needs a copy of its own, with a ForwardedTo field.
func VisibleRecipients(h message.Header) Recipients {
	return recipientsIn(slices.Concat(h.All("To"), h.All("Cc")))
}

// SignedRecipients returns the addresses in the To, Cc and Forwarded-to fields
// that the newest message signature covers: none unless it verifies.
func SignedRecipients(h message.Header, v arc.Verification) Recipients {
	signature := v.Newest().Message
	if signature.Err != nil {
		return nil
	}
	return recipientsIn(signature.Covered(h))
}

// CheckRecipients returns the dara= result for a message's envelope recipients.
// It is None unless the newest seal verifies and asks for the check.
func CheckRecipients(h message.Header, v arc.Verification, envelope []message.Address) Status {
	seal := v.Newest().Seal
	mode := daraMode(seal)
	if mode == "" || seal.Err != nil {
		return None
	}
	signed := SignedRecipients(h, v)
	switch {
	case !slices.ContainsFunc(envelope, func(a message.Address) bool { return !signed.Has(a) }):
		return Pass
	case mode == DARAVerify:
		return Fail
	}
	return Neutral
}

// ForwardedTo makes the field that declares a recipient. It goes on top of the
// header before sealing; instance is arc.NextInstance.
func ForwardedTo(instance int, recipient message.Address) message.Field {
	return message.NewField(forwardedToName, "i="+strconv.Itoa(instance)+"; "+recipient.String())
}

// daraMode ignores the domain names that a later dialect puts in dara=.
func daraMode(seal arc.Signature) string {
	if mode := seal.Tag("dara"); mode == DARAVerify || mode == DARADiscretionary {
		return mode
	}
	return ""
}

func recipientsIn(fields message.Header) Recipients {
	recipients := Recipients{}
	for _, f := range fields {
		if f.Is(forwardedToName) {
			instance, address, _ := strings.Cut(f.Value(), ";")
			if name, _, _ := strings.Cut(instance, "="); strings.TrimSpace(name) != "i" {
				continue
			}
			f = message.Field("To:" + address)
		}
		if f.Is("To") || f.Is("Cc") {
			addresses, _ := f.Addresses()
			for _, address := range addresses {
				recipients[address.Key()] = true
			}
		}
	}
	return recipients
}
