package inbound

import (
	"context"
	"crypto/tls"
	"slices"
	"strconv"
	"strings"

	"relayd/chain"
	"relayd/flowid"
	"relayd/internal/config"
	"relayd/message"
	"relayd/smtpserver"
)

// Backend returns what serves one listener.
func (s *Service) Backend(listener config.Listener) smtpserver.Backend {
	return &backend{Service: s, listener: listener}
}

// SendmailBackend returns what serves the socket for this machine's users.
func (s *Service) SendmailBackend() smtpserver.Backend {
	return &backend{Service: s, local: true}
}

type backend struct {
	*Service
	listener config.Listener
	local    bool
}

func (b *backend) NewSession(ctx context.Context, peer *smtpserver.Peer) (smtpserver.Session, error) {
	return &session{backend: b, connection: ctx, peer: peer}, nil
}

// client is who is sending, as far as it decides what they may do.
type client struct {
	kind chain.Client
	// source names the network or user, for the flow id.
	source []string
}

func (c client) submits() bool { return c.kind != chain.Stranger }

// admit decides who the client is. It is asked at each MAIL, so that a reload
// takes effect on open connections.
func (s *session) admit(cfg *config.Config) (client, error) {
	if s.local {
		return client{kind: chain.TrustedNetwork, source: []string{"uid", strconv.Itoa(s.peer.UID)}}, nil
	}
	if i := slices.IndexFunc(cfg.Listeners, func(l config.Listener) bool { return l.Address == s.listener.Address && l.Role == s.listener.Role }); i >= 0 {
		if network, found := cfg.Listeners[i].Trusted.Find(s.peer.Addr.Addr()); found {
			return client{kind: chain.TrustedNetwork, source: []string{"network", network.String()}}, nil
		}
	}
	if s.listener.Role == config.RoleSubmission {
		return client{}, message.Faultf(530, "5.7.0", "Authentication required: %s is not a trusted network", s.peer.Addr.Addr())
	}
	return client{kind: chain.Stranger}, nil
}

// Auth refuses everyone: there are no users.
func (s *session) Auth(context.Context, string, string) error {
	return message.Faultf(535, "5.7.8", "Wrong login or password")
}

// flow returns the id of a submitter's mail. Its domain token is the From
// domain's, if the submitter may use that.
func (t *transaction) flow(header message.Header) flowid.ID {
	var domain string
	if from := header.Addresses("From"); len(from) == 1 && within(from[0].Domain, t.config.Domain) {
		domain = from[0].Domain
	}
	return flowid.New(t.FlowSecret, domain, t.client.source...)
}

func within(name, domain string) bool { return name == domain || strings.HasSuffix(name, "."+domain) }

// remote names the client for logs and traces.
func (s *session) remote() string {
	if s.local {
		return "uid " + strconv.Itoa(s.peer.UID)
	}
	return s.peer.Hello + " [" + s.peer.Addr.Addr().String() + "]"
}

func (s *session) tlsVersion() string {
	if s.peer.TLS == nil {
		return ""
	}
	return tls.VersionName(s.peer.TLS.Version)
}
