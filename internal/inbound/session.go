package inbound

import (
	"context"
	"errors"
	"syscall"

	"relayd/internal/inbound/verdict"
	"relayd/internal/tenant"
	"relayd/message"
	"relayd/queue"
	"relayd/smtpserver"
)

// session is one connection.
type session struct {
	*backend
	connection context.Context
	peer       *smtpserver.Peer
	login      tenant.Credential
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
	reports     []message.Address   // recipients that are feedback to us, and not queued
	cosignature verdict.Cosignature // the early one
}

func (s *session) Mail(ctx context.Context, from message.Address, options smtpserver.MailOptions) error {
	t := &transaction{Service: s.Service, Rules: s.rules.Load(), options: options}
	t.sender = t.directory.Complete(from)
	var err error
	if t.client, err = s.admit(t.config); err == nil {
		err = t.admitSender(ctx)
	}
	if err != nil {
		s.Log.Info("sender refused", "client", s.remote(), "from", from, "reply", err)
		return err
	}
	s.current = t
	return nil
}

func (t *transaction) admitSender(ctx context.Context) error {
	if err := t.Queue.Room(ctx, t.options.Size); err != nil || t.client.tenant() == "" {
		return queueFault(err)
	}
	return t.Tenants.CheckMail(ctx, t.client.credential, t.sender, t.options.Size)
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
