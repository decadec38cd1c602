package inbound

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"relayd/internal/directory"
	"relayd/internal/envelope"
	"relayd/internal/verdict"
	"relayd/message"
	"relayd/queue"
	"relayd/smtpserver"
)

// session is one connection.
type session struct {
	*backend
	connection context.Context
	peer       *smtpserver.Peer
	name       string // unique; made for the first co-signature

	current *transaction
	waiting *lateWait
}

// transaction is one message's envelope, from MAIL on.
type transaction struct {
	*Service
	*Rules
	client      client
	sender      message.Address
	options     smtpserver.MailOptions
	recipients  []recipient
	cosignature verdict.Cosignature // the early one
}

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

func (s *session) Mail(ctx context.Context, from message.Address, options smtpserver.MailOptions) error {
	rules := s.rules.Load()
	client, err := s.admit(rules.config)
	if err == nil {
		err = queueFault(s.Queue.Room(ctx, options.Size))
	}
	if err != nil {
		s.Log.Info("sender refused", "client", s.remote(), "from", from, "reply", err)
		return err
	}
	s.current = &transaction{Service: s.Service, Rules: rules, client: client, sender: rules.directory.Complete(from), options: options}
	return nil
}

func (s *session) Rcpt(ctx context.Context, to message.Address, options smtpserver.RcptOptions) error {
	t := s.current
	targets, err := t.admitRecipient(ctx, to)
	if err != nil {
		s.recipients.Inc()
		s.Log.Info("recipient refused", "client", s.remote(), "from", t.sender, "to", to, "reply", err)
		return err
	}
	t.recipients = append(t.recipients, recipient{
		address: t.directory.Complete(to), targets: targets,
		asked: envelope.Recipient{Notify: options.Notify, Original: options.OriginalRecipient},
	})
	return nil
}

func (t *transaction) admitRecipient(ctx context.Context, given message.Address) ([]directory.Target, error) {
	to := t.directory.Complete(given)
	ourPostmaster := given.Domain == "" && directory.IsPostmaster(given)
	if !t.client.submits() && !t.directory.Accepts(to.Domain) && !ourPostmaster {
		return nil, message.Faultf(550, "5.7.1", "<%s>: relaying denied; we take no mail for that domain from you", to)
	}
	targets, err := t.directory.Resolve(to, time.Now())
	if err != nil || !targets[0].Alias.IsZero() || directory.IsPostmaster(to) {
		return targets, err
	}
	// A server behind us trusts us, and may relay to user%elsewhere@ours.
	if !t.client.submits() && strings.ContainsAny(to.Local, "@%!") && !t.routes.Match(to, t.sender, "").ToMailbox() {
		return nil, message.Faultf(550, "5.7.1", "<%s>: relaying denied; the local part names another host", to)
	}
	return targets, t.VerifyRecipient(ctx, t.sender, to, "")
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

func (s *session) Reset() {
	s.endWait(verdict.Missing())
	s.current = nil
}

func (s *session) Close() {
	if errors.Is(context.Cause(s.connection), smtpserver.ErrShutdown) {
		s.endWait(verdict.Interrupted())
	}
	s.Reset()
}

// queueFault puts a full disk in the words of RFC 3463.
func queueFault(err error) error {
	if errors.Is(err, queue.ErrFull) || errors.Is(err, syscall.ENOSPC) {
		return message.Faultf(452, "4.3.1", "Our disk is nearly full; try again later").Because(err)
	}
	return err
}
