package message

import (
	"strings"
	"testing"
)

func TestFieldParts(t *testing.T) {
	for f, want := range map[Field][2]string{
		"Subject: a: b\r\n":           {"Subject", "a: b"},
		"Subject \t:a\r\n":            {"Subject", "a"},
		"To:\r\n a,\r\n\tb \r\n \r\n": {"To", "a,\tb"},
		"X:\r\n":                      {"X", ""},
	} {
		if got := [2]string{f.Name(), f.Value()}; got != want || !f.Is(strings.ToUpper(want[0])) || f.Is(want[0]+"s") {
			t.Errorf("%q: got %q, want %q", f, got, want)
		}
	}
	if Field("\u017fubject: a\r\n").Is("Subject") {
		t.Error("a long s was taken for an s")
	}
}

func TestNewField(t *testing.T) {
	word := strings.Repeat("w", 40)
	for value, want := range map[string]Field{
		"":                        "X: \r\n",
		"a\r\nBcc: b\x00":         "X: a  Bcc: b\r\n",
		word + " " + word:         Field("X: " + word + "\r\n " + word + "\r\n"),
		word + word + " ü \t\r\n": Field("X: " + word + word + "\r\n ü\r\n"),
	} {
		if got := NewField("X", value); got != want {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
}

func checkNewField(t *testing.T, value string) {
	f := NewField("Name", value)
	if h, body := splitMessage(t, CRLF(strings.NewReader(string(f)))); len(h) != 1 || h[0] != f || body != "" {
		t.Fatalf("%q is not one field", f)
	}
	if want := strings.Trim(OneLine(value), " "); f.Value() != want {
		t.Fatalf("%q does not unfold to %q", f, want)
	}
	for line := range strings.Lines(string(f)) {
		text := strings.Trim(strings.TrimPrefix(line, "Name:"), " \r\n")
		if line[0] == ' ' && text == "" || len(text) > foldWidth && strings.Contains(text, " ") {
			t.Fatalf("%q has the line %q", f, line)
		}
	}
}

func TestNewFieldMakesOneFieldOfAnything(t *testing.T) {
	bits := []string{" ", " ", "\r\n", "\n", "\t", "Bcc:", "é", "\xff", strings.Repeat("w", 30), strings.Repeat(" ", 70)}
	randomTexts(300, 15, bits, func(value string) { checkNewField(t, value) })
}

func FuzzNewField(f *testing.F) {
	f.Add("a\r\n\r\nb " + strings.Repeat("w ", 50))
	f.Fuzz(checkNewField)
}
