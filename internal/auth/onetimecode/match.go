package onetimecode

import (
	"net/netip"
	"net/url"

	"golang.org/x/net/publicsuffix"

	"relayd/message"
)

// Match says how well a page fits a code. A greater one is closer.
type Match int

// The results of the draft's section 4.
const (
	NoMatch    Match = iota // do not offer the code
	SameSite                // offer it, and show the user its origins
	SameOrigin              // offer it
)

// String returns the draft's word for the result.
func (m Match) String() string {
	switch m {
	case SameOrigin:
		return "origin"
	case SameSite:
		return "site"
	}
	return "failure"
}

// Match decides whether the code may be offered to a document. The URLs are those
// of the top-level page and of each frame down to the document, if it is in one.
func (c Code) Match(top string, frames ...string) Match {
	if (len(frames) > 0) != (c.EmbeddedOrigin != "") {
		return NoMatch
	}
	match := compare(c.Origin, top)
	for i, frame := range frames {
		fit := compare(c.EmbeddedOrigin, frame)
		if i < len(frames)-1 { // a frame in between may belong to either
			fit = max(fit, compare(c.Origin, frame))
		}
		match = min(match, fit)
	}
	return match
}

// compare relates https://host to a page, as the HTML standard does.
func compare(host, page string) Match {
	address, err := url.Parse(page)
	if err != nil || address.Scheme != "https" {
		return NoMatch
	}
	pageHost, err := message.ParseDomain(address.Hostname())
	switch {
	case err != nil:
		return NoMatch
	case pageHost == host && (address.Port() == "" || address.Port() == "443"):
		return SameOrigin
	case site(pageHost) == site(host):
		return SameSite
	}
	return NoMatch
}

// site returns the registrable domain of a host, or the host if it has none.
func site(host string) string {
	if _, err := netip.ParseAddr(host); err == nil {
		return host
	}
	if domain, err := publicsuffix.EffectiveTLDPlusOne(host); err == nil {
		return domain
	}
	return host
}
