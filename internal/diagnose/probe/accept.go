package probe

import (
	"fmt"

	"relayd/serci"
)

// The rules in this file send what a server should accept.

// valid returns a new message that is sealed for the server.
func (t *trial) valid() sealed { return t.compose(t.policy.Domain) }

func (t *trial) takesSpelling(form spelling) outcome {
	defer t.hangUp()
	s, m := t.connect(), t.valid()
	return t.wantAccepted(s.sendLate(m, t.cosign(m, s.timestamp(), form)))
}

// takesLate finds a spelling that the server accepts. The other rules use it, so
// that each refusal is for the one thing that its rule changes.
func (t *trial) takesLate() outcome {
	var first outcome
	for i, form := range spellings() {
		o := t.takesSpelling(form)
		if o.status == Pass {
			t.accepted = &form
			return passed("%s (%s)", o.detail, form)
		} else if o.status == Skipped {
			return o
		} else if i == 0 {
			first = o
		}
	}
	return failed("%s, and likewise in each other spelling. Does the server seal as %s, as the policy says?", first.detail, t.policy.Domain)
}

func (t *trial) takesAlso(forms ...spelling) (o outcome) {
	for _, form := range forms {
		if o = t.takesSpelling(form); o.status != Pass {
			o.detail = fmt.Sprintf("%s: %s", form, o.detail)
			return o
		}
	}
	return o
}

func (t *trial) takesEitherOrder() outcome {
	onLine, signed := *t.accepted, *t.accepted
	onLine.bodyFirst = !onLine.bodyFirst
	signed.bodyFirst, signed.signsBodyFirst = true, true
	return t.takesAlso(onLine, signed)
}

func (t *trial) takesEitherPadding() outcome {
	other := *t.accepted
	other.padded = !other.padded
	return t.takesAlso(other)
}

func (t *trial) takesEitherAlgorithm() outcome {
	other := *t.accepted
	other.ed25519 = !other.ed25519
	return t.takesAlso(other)
}

// connectEarly returns a session that is ready for an early command.
func (t *trial) connectEarly() session {
	s := t.connect()
	if _, offered := s.extension(serci.EarlyKeyword); !offered {
		t.note(fmt.Errorf("the server does not offer %s, and need not", serci.EarlyKeyword))
	}
	s.envelope()
	return s
}

func (t *trial) takesEarly() outcome {
	s, m := t.connectEarly(), t.valid()
	o := t.wantAccepted(s.ask(t.cosign(m, s.timestamp(), *t.accepted)))
	if o.status != Pass {
		return o
	}
	if s.data(m); t.refusal.Code/100 == 5 {
		return failed("the command was accepted, and then %v", t.obstacle)
	} else if t.obstacle != nil {
		return skipped("%v", t.obstacle)
	}
	return o
}
