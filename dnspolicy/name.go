package dnspolicy

import (
	"strings"

	"golang.org/x/net/idna"

	"relayd/message"
)

// The limits of RFC 1035 section 2.3.4, for a name written without the final dot.
const (
	maxLabelLength = 63
	maxNameLength  = 253
)

// normalName returns a name in lower-case A-labels without the final dot, and
// whether DNS can hold it. It is laxer than a mail domain: SPF macros put
// almost any character into a label.
func normalName(name string) (string, bool) {
	name = strings.TrimSuffix(name, ".")
	if len(name) > 4*maxNameLength { // too long even as UTF-8
		return "", false
	}
	if !message.IsASCII(name) {
		name = toALabels(name)
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > maxLabelLength {
			return "", false
		}
	}
	return strings.ToLower(name), len(name) <= maxNameLength
}

// toALabels goes label by label, because IDNA refuses ones like _domainkey. It
// returns "" for a name that cannot be converted.
func toALabels(name string) string {
	labels := strings.Split(name, ".")
	for i, label := range labels {
		if message.IsASCII(label) {
			continue
		}
		var err error
		if labels[i], err = idna.Lookup.ToASCII(label); err != nil {
			return ""
		}
	}
	return strings.Join(labels, ".")
}
