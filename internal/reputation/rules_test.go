package reputation

import (
	"errors"
	"regexp"
	"strings"
	"testing"

	"relayd/internal/dev/testkit"
)

var writtenFlow = regexp.MustCompile(`^[\w.=-]*@[a-z0-9_.-]+$`)

func checkFlow(t *testing.T, text string) {
	flow, err := parseFlow(text)
	if err != nil {
		if !errors.Is(err, ErrBadRule) || strings.ContainsAny(err.Error(), "\r\n") {
			t.Errorf("%q: %q", text, err)
		}
		return
	}
	id, _, _ := strings.Cut(text, "@")
	if again, err := parseFlow(flow); !writtenFlow.MatchString(flow) || !strings.HasPrefix(flow, id+"@") || len(flow) <= maxName && again != flow {
		t.Errorf("%q became %q, and then %q: %v", text, flow, again, err)
	}
}

func TestFlowsHaveOneWrittenForm(t *testing.T) {
	for text := range testkit.Texts(300, "Zm9v", ".", "=", "@", "@Bücher.example", ",", " ", "\n") {
		checkFlow(t, text)
	}
}

func FuzzFlow(f *testing.F) {
	f.Add("Zm9v.YmFy@Bücher.example.")
	f.Fuzz(checkFlow)
}
