package inbound

import (
	"context"
	"io"
	"time"

	"relayd/chain"
	"relayd/internal/inbound/directory"
	"relayd/message"
)

// SubmitBounce queues a report of ours, as mail that the instance's domain
// submitted. One for a forwarded message goes back to its first sender.
func (s *Service) SubmitBounce(ctx context.Context, to message.Address, requireTLS bool, report io.Reader) error {
	t := &transaction{Service: s, Rules: s.rules.Load(), client: client{kind: chain.TrustedNetwork}}
	targets, err := t.directory.Resolve(to, time.Now())
	if err != nil {
		// Let the next hop say so; a refused bounce is logged, and that ends it.
		targets = []directory.Target{{Address: to}}
	}
	t.recipients = []recipient{{address: to, targets: targets}}

	r := t.newReception()
	r.envelope.SignAs, r.envelope.RequireTLS = t.config.Domain, requireTLS
	if r.content, err = s.read(&headerMeter{Reader: report, ended: true}); err != nil {
		return err
	}
	defer r.close()
	r.event.Remote, r.event.MessageID = "relayd", r.Header.Get("Message-ID")
	_, err = r.enqueue(ctx)
	return err
}
