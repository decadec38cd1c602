package dnstext

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestTXTLine(t *testing.T) {
	full := strings.Repeat("k", 255)
	for text, want := range map[string]string{
		"":               `""`,
		"v=DKIM1; p=a+/": `"v=DKIM1; p=a+/"`,
		"\"\\\né":        `"\"\\\010\195\169"`,
		full:             `"` + full + `"`,
		full + "z":       `"` + full + `" "z"`,
	} {
		if got := TXTLine("a.example", 300, text); got != "a.example. 300 IN TXT "+want {
			t.Errorf("%q: got %s", text, got)
		}
	}
}

func TestPlainName(t *testing.T) {
	for escaped, want := range map[string]string{".": "", "MX.Example.": "mx.example", `a\ b\@\\\065.x`: `a b@\a.x`} {
		if got := PlainName(escaped); got != want {
			t.Errorf("%q: got %q, want %q", escaped, got, want)
		}
	}
}

// roundTrip takes text through miekg's zone parser and the wire format.
func roundTrip(t *testing.T, text string) {
	record, err := dns.NewRR(TXTLine("a.example.", 60, text))
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	wire, err := (&dns.Msg{Answer: []dns.RR{record}}).Pack()
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	var received dns.Msg
	if err := received.Unpack(wire); err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	if got := JoinTXT(received.Answer[0].(*dns.TXT).Txt); got != text {
		t.Fatalf("got %q, want %q", got, text)
	}
}

func TestAnyTextSurvives(t *testing.T) {
	const alphabet = "\\\\\"019 ;(a\x00\n\xff"
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		text := make([]byte, random.IntN(600))
		for i := range text {
			text[i] = alphabet[random.IntN(len(alphabet))]
		}
		roundTrip(t, string(text))
	}
}

func FuzzTXT(f *testing.F) {
	f.Add(`a\065"\`)
	f.Fuzz(func(t *testing.T, text string) {
		if plain := PlainName(text); len(plain) > len(text) {
			t.Errorf("%q grew to %q", text, plain)
		}
		roundTrip(t, text[:min(len(text), 5000)])
	})
}
