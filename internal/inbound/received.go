package inbound

import (
	"crypto/tls"
	"strconv"
	"strings"
	"time"

	"relayd/chain"
	"relayd/message"
)

// receivedField makes our trace field (RFC 5321 section 4.4).
func (r *reception) receivedField(id string) message.Field {
	peer := r.session.peer
	words := make([]string, 0, 16)
	if r.session.local {
		words = append(words, "by", r.config.Hostname, "(relayd, from user id "+strconv.Itoa(peer.UID)+")")
	} else {
		literal := peer.Addr.Addr().WithZone("").String()
		if peer.Addr.Addr().Is6() {
			literal = "IPv6:" + literal
		}
		words = append(words, "from", peer.Hello, "(["+literal+"])", "by", r.config.Hostname, "(relayd)", "with", r.protocol())
	}
	if peer.TLS != nil {
		words = append(words, "("+tls.VersionName(peer.TLS.Version), tls.CipherSuiteName(peer.TLS.CipherSuite)+")")
	}
	words = append(words, "id", id)
	// With several recipients the clause would show a hidden one (section 7.2).
	if len(r.recipients) == 1 {
		if only := r.recipients[0].address.String(); message.IsASCII(only) {
			words = append(words, "for", "<"+only+">")
		}
	}
	return message.NewField("Received", strings.Join(words, " ")+"; "+r.now.Format(time.RFC1123Z))
}

// protocol names the dialogue as RFC 3848 and RFC 6531 section 4.3 do.
func (r *reception) protocol() string {
	peer, name := r.session.peer, "ESMTP"
	if !peer.Extended {
		return "SMTP"
	}
	if r.options.UTF8 {
		name = "UTF8SMTP"
	}
	if peer.TLS != nil {
		name += "S"
	}
	if r.client.kind == chain.Password {
		name += "A"
	}
	return name
}
