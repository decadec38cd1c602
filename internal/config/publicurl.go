package config

import (
	"net/url"
	"strings"

	"relayd/message"
)

// maxPublicURL keeps a header field with the URL within a line of SMTP.
const maxPublicURL = 500

// publicURL leaves a URL to which a path can be added, fit for a header field.
func (p place) publicURL(value *string) {
	u, err := url.Parse(*value)
	switch {
	case err != nil || !isPrivateURL(*value) || u.Hostname() == "": // plain HTTP on loopback serves a trial
		p.fail(`write a URL such as "https://mail.example.com"; mail programs report to https:// alone`)
	case u.User != nil || strings.ContainsAny(*value, "?#"):
		p.fail("every recipient sees this URL and a path is added to it, so it can have no login, query or fragment")
	case !message.IsASCII(u.Host) || strings.ContainsAny(u.Host, `<>"`):
		p.fail("write the host in ASCII, with xn-- labels if need be")
	case len(u.String()) > maxPublicURL:
		p.fail("the URL is longer than %d characters", maxPublicURL)
	default:
		*value = strings.TrimRight(u.String(), "/")
	}
}
