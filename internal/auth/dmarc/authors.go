package dmarc

import (
	"mime"
	"slices"
	"strings"
	"unicode"

	"relayd/message"
)

// Authors returns the addresses in all of a header's From fields. A mail reader
// may make sense of a field that is malformed, so whatever looks like a domain
// after an "@" in such a field counts as an author too.
func Authors(header message.Header) []message.Address {
	var authors []message.Address
	for _, field := range header.All("From") {
		addresses, whole := field.Addresses()
		authors = append(authors, addresses...)
		if !whole || len(addresses) == 0 || slices.ContainsFunc(addresses, lacksDomainName) {
			authors = append(authors, apparentAuthors(field.Value())...)
		}
	}
	return authors
}

func lacksDomainName(address message.Address) bool {
	return address.Domain == "" || address.Domain[0] == '['
}

func apparentAuthors(value string) []message.Address {
	if decoded, err := new(mime.WordDecoder).DecodeHeader(value); err == nil && decoded != value {
		value += " " + decoded // some readers decode before they parse
	}
	var authors []message.Address
	for _, after := range strings.Split(value, "@")[1:] {
		after = strings.TrimSpace(after)
		if end := strings.IndexFunc(after, endsDomain); end >= 0 {
			after = after[:end]
		}
		if domain, err := message.ParseDomain(strings.Trim(after, ".")); err == nil {
			authors = append(authors, message.Address{Domain: domain})
		}
	}
	return authors
}

func endsDomain(c rune) bool {
	return c != '.' && c != '-' && !unicode.In(c, unicode.Letter, unicode.Digit, unicode.Mark)
}

// authorDomains returns the different domain names, and stops at one too many.
func authorDomains(from []message.Address) []string {
	var domains []string
	for _, address := range from {
		if len(domains) <= MaxAuthorDomains && !lacksDomainName(address) && !slices.Contains(domains, address.Domain) {
			domains = append(domains, address.Domain)
		}
	}
	return domains
}
