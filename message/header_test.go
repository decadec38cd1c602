package message

import (
	"errors"
	"io"
	"net/mail"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func splitMessage(t *testing.T, r io.Reader) (Header, string) {
	t.Helper()
	h, rest, err := ReadHeader(r)
	if err != nil {
		t.Fatal(err)
	}
	body, err := io.ReadAll(rest)
	if err != nil {
		t.Fatal(err)
	}
	return h, string(body)
}

func TestReadHeader(t *testing.T) {
	long := "A: " + strings.Repeat("x", 100_000) + "\r\n"
	hugeText := strings.Repeat("x", 2*MaxHeaderBytes) + "\r\n"
	for name, c := range map[string]struct {
		text   string
		header Header
		body   string
	}{
		"nothing":            {"", nil, ""},
		"folded":             {"A: 1\r\n\t2\r\nB:\r\n\r\nC: 3\r\n", Header{"A: 1\r\n\t2\r\n", "B:\r\n"}, "C: 3\r\n"},
		"empty header":       {"\r\n\r\nb\r\n", nil, "\r\nb\r\n"},
		"no header":          {"Dear Ann: hello\r\n", nil, "Dear Ann: hello\r\n"},
		"indented start":     {" A: 1\r\n", nil, " A: 1\r\n"},
		"no empty line":      {"A: 1\r\nhello\r\nB: 2\r\n", Header{"A: 1\r\n"}, "hello\r\nB: 2\r\n"},
		"no line end":        {"A: 1", Header{"A: 1\r\n"}, ""},
		"space before colon": {"A \t: 1\r\n\r\n", Header{"A \t: 1\r\n"}, ""},
		"no name":            {": 1\r\n", nil, ": 1\r\n"},
		"long field":         {long + "\r\nb", Header{Field(long)}, "b"},
		"huge first line":    {hugeText, nil, hugeText},
	} {
		if h, body := splitMessage(t, strings.NewReader(c.text)); !slices.Equal(h, c.header) || body != c.body {
			t.Errorf("%s: got %.80q and %.80q", name, h, body)
		}
	}
}

func TestReadHeaderLimits(t *testing.T) {
	field := func(size int) string { return "A:" + strings.Repeat("x", size-4) + "\r\n" }
	for name, c := range map[string]struct {
		header string
		want   error
	}{
		"most bytes":      {field(MaxHeaderBytes), nil},
		"a byte more":     {field(MaxHeaderBytes + 1), ErrHeaderTooLarge},
		"endless folding": {"A:\r\n" + strings.Repeat(" "+field(1000), 1100), ErrHeaderTooLarge},
		"most fields":     {strings.Repeat("A:\r\n", MaxHeaderFields), nil},
		"a field more":    {strings.Repeat("A:\r\n", MaxHeaderFields+1), ErrHeaderTooLarge},
	} {
		if _, _, err := ReadHeader(strings.NewReader(c.header + "\r\nbody\r\n")); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestReadHeaderPassesOnAReadError(t *testing.T) {
	for _, start := range []string{"", "A: 1\r\n", "A: 1\r\nhel"} {
		_, _, err := ReadHeader(io.MultiReader(strings.NewReader(start), iotest.ErrReader(io.ErrUnexpectedEOF)))
		if !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %q: got %v", start, err)
		}
	}
}

func TestHeaderMethodsLeaveTheOriginal(t *testing.T) {
	h := append(make(Header, 0, 8), "To: 1\r\n", "Cc: 2\r\n", "TO: 3\r\n")
	if got := h.Prepend("X: 0\r\n").Without(func(f Field) bool { return f.Is("cc") }).String(); got != "X: 0\r\nTo: 1\r\nTO: 3\r\n\r\n" {
		t.Errorf("got %q", got)
	}
	if h.Get("to") != "1" || h.Get("Bcc") != "" || !slices.Equal(h.All("to"), Header{h[0], h[2]}) {
		t.Errorf("looking up in %q failed", h)
	}
	if got := h.String(); got != "To: 1\r\nCc: 2\r\nTO: 3\r\n\r\n" {
		t.Errorf("the header became %q", got)
	}
}

func checkReadHeader(t *testing.T, raw string) {
	clean, _ := io.ReadAll(CRLF(strings.NewReader(raw)))
	text := string(clean)
	h, body := splitMessage(t, strings.NewReader(text))
	if text != h.String()+body && text != strings.TrimSuffix(h.String(), "\r\n")+body {
		t.Fatalf("%q was split into %q and %q", text, h, body)
	}
	for _, r := range append(splitReaders(text), strings.NewReader(h.String()+body)) {
		if again, againBody := splitMessage(t, r); !slices.Equal(again, h) || againBody != body {
			t.Fatalf("%q gave %q and then %q", text, h, again)
		}
	}
	// net/mail also takes lines for fields whose names RFC 5322 forbids.
	peer, err := mail.ReadMessage(strings.NewReader(h.String() + body))
	if err != nil {
		return
	}
	if peerBody, _ := io.ReadAll(peer.Body); string(peerBody) != body {
		t.Fatalf("%q: net/mail has the body %q, and we %q", text, peerBody, body)
	}
	for name, values := range peer.Header {
		if len(h.All(strings.TrimRight(name, " \t"))) < len(values) {
			t.Fatalf("%q: net/mail has more fields named %q", text, name)
		}
	}
}

func TestReadHeaderLosesNothing(t *testing.T) {
	bits := []string{"From:", "\r\nTo:", "\r\n", "\r\n ", "a", ":", " ", "\t", "\xff"}
	randomTexts(200, 12, bits, func(text string) { checkReadHeader(t, text) })
}

func FuzzReadHeader(f *testing.F) {
	f.Add("A: 1\r\n 2\r\nB : 3\r\n\r\nbody")
	f.Fuzz(func(t *testing.T, text string) { checkReadHeader(t, text[:min(len(text), MaxHeaderFields)]) })
}
