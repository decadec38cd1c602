package dnsserver

import (
	"context"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"relayd/internal/text/dnstext"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const zoneText = `
example.             SOA   ns.example. root.example. 1 2 3 4 60
A.example.           TXT   "one " "record"
a.example.           MX    10 mx.deep.a.example.
mx.deep.a.example.   A     192.0.2.1
alias.example.       CNAME a.example.
dangling.example.    CNAME gone.example.
loop.example.        CNAME loop.example.
*.wild.example.      TXT   "any"
own.wild.example.    A     192.0.2.2
`

func start(t *testing.T, text string) *Server {
	t.Helper()
	s, err := Start(text)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func ask(t *testing.T, s *Server, query *dns.Msg) *dns.Msg {
	t.Helper()
	reply, _, err := (&dns.Client{Timeout: time.Minute}).Exchange(query, s.Addr())
	if err != nil {
		t.Fatal(err)
	}
	return reply
}

func txtQuery(name string) *dns.Msg { return new(dns.Msg).SetQuestion(name, dns.TypeTXT) }

func TestAnswers(t *testing.T) {
	s := start(t, zoneText)
	for _, c := range []struct {
		name                 string
		rcode, answers, soas int
	}{
		{"a.EXAMPLE.", dns.RcodeSuccess, 1, 0},
		{"deep.a.example.", dns.RcodeSuccess, 0, 1},
		{"gone.example.", dns.RcodeNameError, 0, 1},
		{"gone.test.", dns.RcodeNameError, 0, 0},
		{"alias.example.", dns.RcodeSuccess, 2, 0},
		{"dangling.example.", dns.RcodeNameError, 1, 1},
		{"loop.example.", dns.RcodeServerFailure, 0, 0},
		{"x.y.wild.example.", dns.RcodeSuccess, 1, 0},
		{"own.wild.example.", dns.RcodeSuccess, 0, 1},
		{"x.own.wild.example.", dns.RcodeNameError, 0, 1},
	} {
		if r := ask(t, s, txtQuery(c.name)); r.Rcode != c.rcode || len(r.Answer) != c.answers || len(r.Ns) != c.soas {
			t.Errorf("%+v: got\n%v", c, r)
		}
	}
}

func TestTruncation(t *testing.T) {
	long := strings.Repeat("x", 2000)
	s := start(t, dnstext.TXTLine("mid.example", 60, long[:800])+"\n"+dnstext.TXTLine("big.example", 60, long))
	if !ask(t, s, txtQuery("mid.example.")).Truncated {
		t.Error("800 bytes came whole without EDNS0")
	}
	if ask(t, s, txtQuery("mid.example.").SetEdns0(4096, false)).Truncated {
		t.Error("800 bytes were truncated with EDNS0")
	}
	if !ask(t, s, txtQuery("big.example.").SetEdns0(4096, false)).Truncated {
		t.Error("2000 bytes came whole over UDP")
	}
	standard := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, s.Addr())
	}}
	if got, err := standard.LookupTXT(t.Context(), "big.example."); err != nil || !slices.Equal(got, []string{long}) {
		t.Errorf("Go's resolver got %d records, %v", len(got), err)
	}
}

func TestSecureNames(t *testing.T) {
	s := start(t, zoneText)
	s.SetSecure("example", true)
	s.SetSecure("a.example", false)
	for name, want := range map[string]bool{"x.wild.example.": true, "gone.example.": true, "a.example.": false, "alias.example.": false} {
		if got := ask(t, s, txtQuery(name).SetEdns0(1232, true)).AuthenticatedData; got != want {
			t.Errorf("%s: AD is %v", name, got)
		}
	}
	if ask(t, s, txtQuery("x.wild.example.")).AuthenticatedData {
		t.Error("AD was set for a client that did not ask")
	}
}

func TestChanges(t *testing.T) {
	z, err := Parse(zoneText)
	if err != nil {
		t.Fatal(err)
	}
	expect := func(fails bool, want ...string) {
		t.Helper()
		if got, err := z.TXT(t.Context(), "alias.example"); (err != nil) != fails || !slices.Equal(got, want) {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
	}
	expect(false, "one record")
	if z.Add("a.example. TXT early\na.example. A nonsense") == nil {
		t.Error("a bad address was taken")
	}
	if err := z.Add("a.example. TXT two\na.example. TXT two"); err != nil {
		t.Fatal(err)
	}
	expect(false, "one record", "two")
	z.SetFault("*", "", Timeout)
	expect(true)
	z.SetFault("*", "TXT", Healthy)
	z.Remove("a.example", "MX")
	expect(false, "one record", "two")
	z.Remove("A.example.", "")
	expect(false)
	z.SetFault("a.example", "TXT", ServerFailure)
	expect(true)
	if got := []int{z.Queries("alias.example", "TXT"), z.Queries("*", ""), z.Queries("*", "MX")}; !slices.Equal(got, []int{6, 6, 0}) {
		t.Errorf("counted %v queries", got)
	}
}

func TestParseTakesWhatEditorsSave(t *testing.T) {
	z, err := Parse("\ufeff; keys\r\nb.example IN TXT ( \"x\"\r\n \"y\" )\r\na.example. 60 TXT \"z\"")
	if err != nil {
		t.Fatal(err)
	}
	if want := "a.example. 60 IN TXT \"z\"\nb.example. 300 IN TXT \"x\" \"y\"\n"; z.String() != want {
		t.Errorf("got %q", z)
	}
}

func TestParseErrors(t *testing.T) {
	for text, want := range map[string]string{
		"a. TXT x\r\n\r\nb. A 1.2.3\r\n": "line: 3",
		"a. TXT x\nb. TXT \"open\n":      "line: ",
		"$INCLUDE other.zone":            "line: 1",
		"  TXT x":                        "no name",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
