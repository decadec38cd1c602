package console

import (
	"net/http"
	"slices"

	"relayd/internal/admin"
	"relayd/internal/admin/api"
	"relayd/internal/trace"
)

// maxEvents of a story are shown. A message to many can have that many for each try.
const maxEvents = 500

// story is a trace, with the events that sum it up.
type story struct {
	trace.Story
	Opening trace.Event // zero if it has been pruned
	Last    trace.Event
	Verdict trace.Event // the last that has a chain result
	// Outcomes has each kind of event that some recipient saw last.
	Outcomes []trace.Kind
	Omitted  int // events after the first
}

func summarize(s trace.Story) story {
	told := story{Story: s}
	latest := map[string]trace.Kind{} // by recipient
	for _, e := range s.Events {
		if e.Opens() {
			told.Opening = e
		}
		if e.Chain != "" || e.Replay {
			told.Verdict = e
		}
		if e.Kind == trace.Judged {
			continue
		}
		told.Last = e
		noteOutcome(latest, e)
	}
	for _, kind := range latest {
		if !slices.Contains(told.Outcomes, kind) {
			told.Outcomes = append(told.Outcomes, kind)
		}
	}
	// An alias is received under one name, and delivered under others.
	if told.Last.Kind != trace.Received {
		told.Outcomes = slices.DeleteFunc(told.Outcomes, func(kind trace.Kind) bool { return kind == trace.Received })
	}
	if slices.Sort(told.Outcomes); len(told.Outcomes) == 0 && told.Last.Kind != "" {
		told.Outcomes = []trace.Kind{told.Last.Kind}
	}
	if told.Omitted = max(0, len(s.Events)-maxEvents); told.Omitted > 0 {
		told.Events = slices.Concat(s.Events[:1], s.Events[1+told.Omitted:])
	}
	return told
}

// noteOutcome takes an event without recipients to concern all who still wait.
func noteOutcome(latest map[string]trace.Kind, e trace.Event) {
	for _, recipient := range e.Recipients {
		latest[recipient.Key()] = e.Kind
	}
	if len(e.Recipients) > 0 {
		return
	}
	for recipient, kind := range latest {
		if kind != trace.Delivered && kind != trace.Bounced && kind != trace.Deleted {
			latest[recipient] = e.Kind
		}
	}
}

type messageView struct {
	story
	ID      string
	Queued  *admin.MessageDetail // nil once it has left the queue
	Damage  string
	Actions []action
	Chain   []station
}

func (v *visit) message() error {
	view := messageView{ID: v.request.PathValue("id")}
	found, err := api.Call(v.ctx, v.client, admin.SearchTraces{Text: view.ID, Paging: api.Paging{Limit: 1}})
	if err != nil {
		return err
	}
	if len(found.Items) > 0 && found.Items[0].QueueID == view.ID {
		view.story = summarize(found.Items[0])
		view.Chain = drawChain(view.Verdict)
	}
	switch queued, err := api.Call(v.ctx, v.client, admin.GetMessage{ID: view.ID}); {
	case err == nil:
		view.Queued, view.Actions = &queued, v.actionsFor(queued.State)
	case hasStatus(err, http.StatusConflict):
		view.Damage = sentence(err.Error())
	case !hasStatus(err, http.StatusNotFound):
		return err
	case view.Events == nil:
		return api.NotFound("there is no message %.100q: it never came here, or its trace is no longer kept", view.ID)
	}
	return v.show(page{view: "message", Title: "Message " + view.ID, Section: "messages", Body: view})
}

// station is a hop, as a chain's drawing shows it.
type station struct {
	trace.Hop
	Role    string
	Arrival string // the label of the line that leads here
}

func drawChain(verdict trace.Event) []station {
	arrivals := map[string]string{"pass": "as meant", "neutral": "unproven", "fail": "broke here", "none": "not checked"}
	stations := make([]station, len(verdict.ChainHops))
	for i, hop := range verdict.ChainHops {
		stations[i] = station{hop, "sealed, naming no next hop", arrivals[hop.Result]}
		if hop.Reason == verdict.ChainReason { // which stands above the drawing
			stations[i].Reason = ""
		}
		if i == len(stations)-1 {
			stations[i].Role = "received here"
		} else if hop.SealedFor != "" {
			stations[i].Role = "sealed for " + hop.SealedFor
		}
	}
	return stations
}
