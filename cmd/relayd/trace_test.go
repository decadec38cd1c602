package main

import (
	"slices"
	"testing"

	"relayd/internal/trace"
)

func TestTraceTellsWhereAChainBroke(t *testing.T) {
	got := describeEvent(trace.Event{
		Chain: "fail", ChainReason: "b.example was not meant to have it",
		ChainHops: []trace.Hop{
			{Domain: "a.example", SealedFor: "c.example", Result: "pass"},
			{Domain: "b.example", Result: "fail", Reason: "b.example was not meant to have it"},
			{Domain: "d.example", Result: "neutral", Reason: "no co-signature"},
		},
	})
	want := []string{
		"chain=fail",
		"b.example was not meant to have it",
		"hop 1 a.example: pass, sealed for c.example",
		"hop 2 b.example: fail",
		"hop 3 d.example: neutral, no co-signature",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
