package console

import (
	"slices"

	"relayd/internal/admin"
	"relayd/internal/admin/api"
	"relayd/internal/trace"
)

// maxSifted stories are read for one page of a kind, since no index finds them by their fate.
const maxSifted = 1000

type searchView struct {
	Stories []story
	Sifted  int
	Next    string
}

// isOf reports whether the story is of the kind that a tab shows.
func (s story) isOf(kind string) bool {
	switch kind {
	case "replayed":
		return s.Verdict.Chain == "fail" || s.Verdict.Replay
	case "failed":
		return slices.Contains(s.Outcomes, trace.Bounced) || slices.Contains(s.Outcomes, trace.Rejected)
	}
	return true
}

func (v *visit) search() error {
	request := admin.SearchTraces{Text: v.value("q"), Tenant: v.value("tenant"), Paging: v.paging()}
	view, err := v.sift(request, v.value("show"))
	if err != nil {
		return err
	}
	if request.Text != "" && view.Sifted == 0 { // held mail can outlast its trace
		if m, err := api.Call(v.ctx, v.client, admin.GetMessage{ID: request.Text}); err == nil {
			return v.redirect("/messages/" + m.ID)
		}
	} else if request.Text != "" && len(view.Stories) == 1 && view.Stories[0].QueueID == request.Text {
		return v.redirect("/messages/" + request.Text)
	}
	return v.show(page{view: "search", Title: "Messages", Section: "messages", Body: view})
}

func (v *visit) sift(request admin.SearchTraces, kind string) (view searchView, err error) {
	for {
		found, err := api.Call(v.ctx, v.client, request)
		if err != nil {
			return view, err
		}
		for _, item := range found.Items {
			if s := summarize(item); s.isOf(kind) {
				view.Stories = append(view.Stories, s)
			}
		}
		view.Sifted += len(found.Items)
		view.Next, request.Cursor = found.Next, found.Next
		if found.Next == "" || len(found.Items) == 0 || len(view.Stories) >= pageSize || view.Sifted >= maxSifted {
			return view, nil
		}
	}
}
