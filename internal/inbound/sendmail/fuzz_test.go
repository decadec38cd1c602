package sendmail

import (
	"bufio"
	"io"
	"regexp"
	"strings"
	"testing"
)

func FuzzUntilDot(f *testing.F) {
	f.Add("a\n..\n.\r\nb")
	f.Add("0123456789abcdef.\n.")
	dot := regexp.MustCompile(`(?m)^\.\r?$`)
	f.Fuzz(func(t *testing.T, text string) {
		got, err := io.ReadAll(&untilDot{lines: bufio.NewReaderSize(strings.NewReader(text), 16)})
		want := text
		if at := dot.FindStringIndex(text); at != nil {
			want = text[:at[0]]
		}
		if err != nil || string(got) != want {
			t.Fatalf("got %q, want %q: %v", got, want, err)
		}
	})
}
