package arc

import (
	"strconv"

	"relayd/message"
)

// Strip ends a chain for delivery to a mailbox. It adds the last hop's results
// (the authserv-id and what follows it), unless the chain is full, and removes
// every seal and message signature, so that the copy cannot be sent on as sealed.
func Strip(h message.Header, results string) message.Header {
	stripped := h.Without(isSignature)
	if used := len(Parse(h).Sets); used < MaxSets {
		return stripped.Prepend(resultsField(used+1, results))
	}
	return stripped
}

// DropUnsealed removes each ARC-Authentication-Results that has no seal, so that
// a mailbox copy that is submitted again starts a new chain.
func DropUnsealed(h message.Header) message.Header {
	sets := Parse(h).Sets
	return h.Without(func(f message.Field) bool {
		if !f.Is(resultsName) {
			return false
		}
		i, _ := strconv.Atoi(resultsInstance(f))
		return i < 1 || i > len(sets) || sets[i-1].Seal.Field == ""
	})
}
