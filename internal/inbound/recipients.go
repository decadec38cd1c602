package inbound

import (
	"context"
	"slices"
	"strings"
	"time"

	"relayd/internal/envelope"
	"relayd/internal/feedback"
	"relayd/internal/inbound/directory"
	"relayd/message"
	"relayd/smtpserver"
)

// recipient is one accepted RCPT.
type recipient struct {
	address message.Address
	asked   envelope.Recipient
	targets []directory.Target
}

func (t *transaction) addresses() []message.Address {
	addresses := make([]message.Address, len(t.recipients))
	for i, r := range t.recipients {
		addresses[i] = r.address
	}
	return addresses
}

func (s *session) Rcpt(ctx context.Context, to message.Address, options smtpserver.RcptOptions) error {
	err := s.current.addRecipient(ctx, to, envelope.Recipient{Notify: options.Notify, Original: options.OriginalRecipient})
	if err != nil {
		s.refusedRecipients.Inc()
		s.Log.Info("recipient refused", "client", s.remote(), "from", s.current.sender,
			"to", feedback.Redact(to.String()), "reply", feedback.Redact(err.Error()))
	}
	return err
}

func (t *transaction) addRecipient(ctx context.Context, given message.Address, asked envelope.Recipient) error {
	to := t.directory.Complete(given)
	if t.Feedback.IsAddress(to) {
		err := t.Feedback.CheckAddress(ctx, to)
		if err == nil {
			t.reports = append(t.reports, to)
		}
		return err
	}
	ourPostmaster := given.Domain == "" && directory.IsPostmaster(given)
	if !t.client.submits() && !t.directory.Accepts(to.Domain) && !ourPostmaster {
		return message.Faultf(550, "5.7.1", "<%s>: relaying denied; we take no mail for that domain from you", to)
	}
	if err := t.checkForTenant(ctx, to); err != nil {
		return err
	}
	targets, err := t.resolve(ctx, to)
	if err == nil {
		t.recipients = append(t.recipients, recipient{address: to, asked: asked, targets: targets})
	}
	return err
}

func (t *transaction) checkForTenant(ctx context.Context, to message.Address) error {
	if t.client.tenant() == "" {
		return nil
	}
	if err := t.Suppressions.Check(ctx, t.client.tenant(), to); err != nil {
		return err
	}
	return t.Tenants.CheckRecipient(ctx, t.client.credential, len(t.recipients)+1)
}

// resolve refuses a recipient that does not exist, since a bounce later would
// go to whomever a spammer named as the sender.
func (t *transaction) resolve(ctx context.Context, to message.Address) ([]directory.Target, error) {
	targets, err := t.directory.Resolve(to, time.Now())
	if err != nil || !targets[0].Alias.IsZero() || directory.IsPostmaster(to) {
		return targets, err
	}
	// A server behind us trusts us, and may relay to user%elsewhere@ours.
	if !t.client.submits() && strings.ContainsAny(to.Local, "@%!") && !t.routes.Match(to, t.sender, "").ToMailbox() {
		return nil, message.Faultf(550, "5.7.1", "<%s>: relaying denied; the local part names another host", to)
	}
	return targets, t.VerifyRecipient(ctx, t.sender, to, t.client.tenant())
}

// readdress replaces the recipients with those that a filter left.
func (t *transaction) readdress(addresses []message.Address) error {
	recipients := make([]recipient, len(addresses))
	for i, address := range addresses {
		if known := slices.IndexFunc(t.recipients, func(r recipient) bool { return r.address == address }); known >= 0 {
			recipients[i] = t.recipients[known]
			continue
		}
		address = t.directory.Complete(address)
		targets, err := t.directory.Resolve(address, time.Now())
		if err != nil {
			return message.Faultf(451, "4.3.5", "A content filter added a recipient that does not exist").Because(err)
		}
		recipients[i] = recipient{address: address, targets: targets}
	}
	t.recipients = recipients
	return nil
}
