package probe

import (
	"context"
	"fmt"
	"strings"

	"relayd/serci"
	"relayd/smtpclient"
)

// outcome is a rule's status, and why.
type outcome struct {
	status Status
	detail string
}

func passed(format string, args ...any) outcome { return outcome{Pass, fmt.Sprintf(format, args...)} }

func failed(format string, args ...any) outcome { return outcome{Fail, fmt.Sprintf(format, args...)} }

func skipped(format string, args ...any) outcome {
	return outcome{Skipped, fmt.Sprintf(format, args...)}
}

// trial is one rule's dialogue. After its first obstacle every step does
// nothing, so that a rule reads as a script and is judged at its end.
type trial struct {
	*prober
	ctx      context.Context
	rule     rule
	clients  []*smtpclient.Client
	obstacle error
	// refusal is the reply that was the obstacle, if one was.
	refusal smtpclient.Reply
}

func (t *trial) note(err error) {
	if t.obstacle == nil {
		t.obstacle = err
	}
}

func (t *trial) hangUp() {
	for _, client := range t.clients {
		_ = client.Quit(t.ctx) // the rule is judged already
	}
	t.clients = nil
}

// session is one connection of a trial.
type session struct {
	*trial
	client *smtpclient.Client
}

func (t *trial) connectPlain() session {
	s := session{trial: t}
	if t.obstacle == nil {
		if s.client, t.obstacle = t.dial(t.ctx); t.obstacle == nil {
			t.clients = append(t.clients, s.client)
		}
	}
	return s
}

func (t *trial) connect() session {
	s := t.connectPlain()
	s.startTLS()
	return s
}

func (s session) startTLS() {
	if s.obstacle == nil && !s.ImplicitTLS {
		s.note(s.client.StartTLS(s.ctx, s.tlsConfig()))
	}
}

func (s session) extension(keyword string) (parameters string, offered bool) {
	if s.obstacle != nil {
		return "", false
	}
	return s.client.Extension(keyword)
}

func (s session) timestamp() string {
	timestamp, _ := s.extension(serci.Keyword)
	return timestamp
}

func (s session) ask(command string) (reply smtpclient.Reply) {
	if s.obstacle == nil {
		reply, s.obstacle = s.client.Command(s.ctx, command)
	}
	return reply
}

// insist makes any reply but one of this class the obstacle.
func (s session) insist(class int, step string, reply smtpclient.Reply) {
	if s.obstacle == nil && reply.Code/100 != class {
		s.obstacle, s.refusal = fmt.Errorf("the server answered %s with %s", step, quote(reply)), reply
	}
}

func (s session) envelope() {
	s.insist(2, "MAIL", s.ask("MAIL FROM:<"+s.author().String()+">"))
	s.insist(2, "RCPT", s.ask("RCPT TO:<"+s.Recipient.String()+">"))
}

func (s session) data(m sealed) {
	if s.insist(3, "DATA", s.ask("DATA")); s.obstacle != nil {
		return
	}
	reply, err := s.client.Data(s.ctx, strings.NewReader(m.text))
	s.note(err)
	if s.insist(2, "the message", reply); s.obstacle == nil {
		s.messages++
	}
}

// sendLate sends a message and then a command, as the draft has it.
func (s session) sendLate(m sealed, command string) smtpclient.Reply {
	s.envelope()
	s.data(m)
	return s.ask(command)
}

// undecided returns why a reply says nothing of a rule, or the zero outcome.
func (t *trial) undecided(reply smtpclient.Reply) outcome {
	switch {
	case t.obstacle != nil:
		return skipped("%v", t.obstacle)
	case reply.Code/100 == 4:
		return skipped("the server put it off with %s", quote(reply))
	}
	return outcome{}
}

func (t *trial) wantAccepted(reply smtpclient.Reply) outcome {
	if o := t.undecided(reply); o.status != "" {
		return o
	}
	if reply.Code/100 != 2 {
		return failed("refused with %s", quote(reply))
	}
	return passed("%s", quote(reply))
}

// wantRefused takes any refusal, as the draft names no codes, and remarks on one
// that is not relayd's.
func (t *trial) wantRefused(reply smtpclient.Reply, ours int) outcome {
	switch o := t.undecided(reply); {
	case o.status != "":
		return o
	case reply.Code/100 != 5:
		return failed("accepted with %s", quote(reply))
	case reply.Code != ours:
		return outcome{Differs, fmt.Sprintf("refused with %s, where relayd says %d; the draft names no code", quote(reply), ours)}
	}
	return passed("%s", quote(reply))
}

func quote(reply smtpclient.Reply) string { return fmt.Sprintf("\"%.300s\"", reply.String()) }
