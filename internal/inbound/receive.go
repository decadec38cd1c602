package inbound

import (
	"context"
	"io"
	"slices"
	"strings"
	"time"

	"relayd/arc"
	"relayd/internal/authres"
	"relayd/internal/envelope"
	"relayd/internal/repair"
	"relayd/internal/trace"
	"relayd/internal/verdict"
	"relayd/message"
	"relayd/queue"
)

// Our answers to a message, as the metric names them.
const (
	accepted = "accepted"
	deferred = "deferred"
	rejected = "rejected"
)

// reception is one message on its way from DATA to the queue.
type reception struct {
	*transaction
	*content
	session *session
	id      string
	now     time.Time

	envelope   envelope.Envelope
	quarantine string // the reason, if it is to be held
	discard    bool
	event      trace.Event

	// Set if the verdict has to wait for a late co-signature.
	awaited *verdict.Findings
	asSent  message.Message
}

func (s *session) Data(ctx context.Context, data io.Reader) (string, error) {
	r := s.current.newReception()
	r.session, r.event.Remote, r.event.TLS = s, s.remote(), s.tlsVersion()
	ids, err := r.receive(ctx, message.CRLF(data))
	if err != nil {
		r.reportRefusal(message.AsFault(err))
		return "", err
	}
	s.messages.WithLabelValues(accepted).Inc()
	return strings.Join(ids[:min(len(ids), maxIDsInReply)], " "), nil
}

// maxIDsInReply keeps the 250 within one line.
const maxIDsInReply = 10

func (t *transaction) newReception() *reception {
	return &reception{
		transaction: t, id: queue.NewID(), now: time.Now(),
		envelope: envelope.Envelope{
			Submitted: t.client.submits(), SealAs: t.config.Domain,
			UTF8: t.options.UTF8, RequireTLS: t.options.RequireTLS,
			Return: t.options.Return, EnvelopeID: t.options.EnvelopeID,
		},
	}
}

// receive returns the queue ids. The message is verified as it came, and only
// then changed.
func (r *reception) receive(ctx context.Context, data io.Reader) (ids []string, err error) {
	if r.client.submits() {
		data = repair.SkipFileMarks(data)
	}
	if r.content, err = r.read(data); err != nil {
		return nil, err
	}
	defer r.close()
	r.event.MessageID = r.Header.Get("Message-ID")
	if hops := len(r.Header.All("Received")); hops >= r.config.Limits.Hops {
		return nil, message.Faultf(554, "5.4.6", "Mail loop: the message has passed %d hosts already", hops) // RFC 5321 section 6.3
	}
	if r.client.submits() {
		r.Header = arc.DropUnsealed(r.Header)
	}
	if err := r.verify(ctx); err != nil {
		return nil, err
	}
	r.Header = r.Header.Without(func(f message.Field) bool { return authres.Claims(f, r.config.Hostname) })
	if r.client.submits() {
		if err := r.repair(); err != nil {
			return nil, err
		}
	}
	if err := r.filter(ctx); err != nil {
		return nil, err
	}
	if r.discard {
		r.reportDiscard()
		return []string{r.id}, nil
	}
	return r.enqueue(ctx)
}

// verify has the message judged, unless it starts its way here.
func (r *reception) verify(ctx context.Context) error {
	if r.client.submits() && !slices.ContainsFunc(r.Header, isARC) {
		return nil
	}
	peer := r.session.peer
	findings, err := r.judge.Examine(ctx, r.Message, verdict.Arrival{
		Client: r.client.kind, IP: peer.Addr.Addr(), Hello: peer.Hello, TLS: peer.TLS != nil,
		Sender: r.sender, Recipients: r.addresses(), Cosignature: r.cosignature,
	})
	if err != nil {
		return err
	}
	r.envelope.SealAs, r.envelope.ChainStatus = findings.SealAs, findings.ChainStatus
	if findings.Awaits && !r.judge.Doomed(findings) {
		r.awaited, r.asSent = findings, r.Message
		return nil
	}
	v, err := r.judge.Decide(ctx, findings, findings.Cosignature)
	if err != nil {
		return err
	}
	if v.Describe(&r.event); v.Refusal != nil {
		return v.Refusal
	}
	r.envelope.Results, r.quarantine = v.Results, v.Quarantine
	return nil
}

func isARC(f message.Field) bool { return f.Is("ARC-Seal") || f.Is("ARC-Message-Signature") }

// repair mends a submitted message, so that no later hop has a reason to.
func (r *reception) repair() error {
	r.Header = repair.Header(r.Header, repair.Options{
		Domain: r.config.Domain, Hostname: r.config.Hostname, Sender: r.sender, Now: r.now, QueueID: r.id,
	})
	r.event.MessageID = r.Header.Get("Message-ID")
	r.envelope.FlowID = r.flow(r.Header).String()
	if !r.survey.LongLine {
		return nil
	}
	mended, err := r.write(nil, func(out io.Writer) (message.Header, error) {
		return repair.Body(r.Header, r.body.Reader(), out)
	})
	if err == nil {
		r.become(mended)
	}
	return err
}

func (r *reception) reportRefusal(fault *message.Fault) {
	event := r.event
	event.QueueID, event.Kind, event.Sender, event.Recipients = r.id, trace.Rejected, r.sender, r.addresses()
	event.Code, event.Status, event.Reply = fault.Code, fault.Status, fault.Text
	r.Record(event)
	result := deferred
	if fault.Permanent() {
		result = rejected
	}
	r.messages.WithLabelValues(result).Inc()
	r.Log.Warn("message "+result, "queue_id", r.id, "client", event.Remote, "from", r.sender, "reply", fault)
}
