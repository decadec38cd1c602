package outbound

import (
	"context"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"relayd/internal/outbound/nexthop"
	"relayd/internal/outbound/route"
	"relayd/message"
	"relayd/smtpclient"
)

const (
	knownFor   = time.Hour
	unknownFor = time.Minute // short, so that a new mailbox soon gets mail
	maxAnswers = 50_000      // of each kind, so that guesses push out no real address

	maxQuestions = 10 // at once, on one route
	questionWait = 30 * time.Second
)

// VerifyRecipient asks the route's next hop whether it would take mail for the
// recipient, if the route says to. The error is a *message.Fault, which is
// temporary if there is no telling.
func (d *Deliverer) VerifyRecipient(ctx context.Context, sender, recipient message.Address, tenant string) error {
	s := d.current.Load()
	r := s.routes.Match(recipient, sender, tenant)
	if !r.VerifyRecipients {
		return nil
	}
	return s.verifier.verify(ctx, s.dialers[r], r.Destination(recipient)+"\x00"+recipient.String(), recipient)
}

// verifier remembers the answers of next hops.
type verifier struct {
	now            func() time.Time
	known, unknown *lru.Cache[string, answer]
	asking         singleflight.Group
	slots          map[*nexthop.Dialer]chan struct{}
}

type answer struct {
	refusal error
	expires time.Time
}

func newVerifier(now func() time.Time, dialers map[*route.Route]*nexthop.Dialer) *verifier {
	v := &verifier{now: now, slots: map[*nexthop.Dialer]chan struct{}{}}
	for _, dialer := range dialers {
		v.slots[dialer] = make(chan struct{}, maxQuestions)
	}
	v.known, _ = lru.New[string, answer](maxAnswers) // fails only for a size below 1
	v.unknown, _ = lru.New[string, answer](maxAnswers)
	return v
}

func (v *verifier) recall(key string) (answer, bool) {
	for _, answers := range [...]*lru.Cache[string, answer]{v.known, v.unknown} {
		if a, _ := answers.Get(key); v.now().Before(a.expires) {
			return a, true
		}
	}
	return answer{}, false
}

func (v *verifier) verify(ctx context.Context, dialer *nexthop.Dialer, key string, recipient message.Address) error {
	if a, ok := v.recall(key); ok {
		return a.refusal
	}
	// The question is shared, so it must not end with the client that asked first.
	answered := v.asking.DoChan(key, func() (any, error) {
		if a, ok := v.recall(key); ok {
			return nil, a.refusal
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), questionWait)
		defer cancel()
		err := v.ask(ctx, dialer, recipient)
		if err == nil {
			v.known.Add(key, answer{expires: v.now().Add(knownFor)})
		} else if message.AsFault(err).Permanent() {
			v.unknown.Add(key, answer{err, v.now().Add(unknownFor)})
		}
		return nil, err
	})
	select {
	case result := <-answered:
		return result.Err
	case <-ctx.Done():
		return cannotVerify(ctx.Err())
	}
}

func (v *verifier) ask(ctx context.Context, dialer *nexthop.Dialer, recipient message.Address) error {
	select {
	case v.slots[dialer] <- struct{}{}:
		defer func() { <-v.slots[dialer] }()
	case <-ctx.Done():
		return cannotVerify(errors.New("too many questions are waiting"))
	}
	search := dialer.Search(nexthop.Need{})
	var last error
	for range maxServers {
		conn, failure := search.Next(ctx)
		if failure != nil {
			return cannotVerify(errors.Join(last, failure.Err))
		}
		reply, err := question(ctx, conn, recipient)
		stale := conn.Reused && (err != nil || reply.Code == closing)
		conn.Release()
		switch {
		case err == nil && reply.Code/100 == 2:
			return nil
		case err == nil && reply.Code/100 == 5 && reply.Code != authRequired:
			return refusalOf(recipient, reply)
		case err == nil:
			err = fmt.Errorf("%s answered RCPT with %s", conn.Remote, reply)
		}
		if last = err; !stale {
			search.Skip()
		}
	}
	return cannotVerify(last)
}

// question returns the reply to RCPT. It asks as the null sender, so that the
// answer holds for every sender.
func question(ctx context.Context, conn *nexthop.Conn, recipient message.Address) (smtpclient.Reply, error) {
	mail := "MAIL FROM:<>"
	if !message.IsASCII(recipient.Local) {
		if _, offered := conn.Extension("SMTPUTF8"); !offered {
			return smtpclient.Reply{Code: 553, Status: "5.6.7"}, nil
		}
		mail += " SMTPUTF8"
	}
	defer conn.Reset(ctx) //nolint:errcheck // a failure closes the connection, and changes no answer
	reply, err := conn.Command(ctx, mail)
	if err != nil {
		return reply, err
	} else if reply.Code/100 != 2 {
		return reply, fmt.Errorf("%s answered MAIL with %s", conn.Remote, reply)
	}
	return conn.Command(ctx, "RCPT TO:<"+recipient.String()+">")
}

// refusalOf keeps the next hop's words, which may name inner hosts, from strangers.
func refusalOf(recipient message.Address, reply smtpclient.Reply) error {
	status := reply.Status
	if status == "" {
		status = "5.1.1"
	}
	return message.Faultf(550, status, "The mail server for <%s> does not accept this address", recipient).Because(errors.New(reply.String()))
}

func cannotVerify(cause error) error {
	return message.Faultf(451, "4.4.1", "The recipient cannot be verified now; try again later").Because(cause)
}
