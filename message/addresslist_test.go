package message

import (
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"testing"
)

func fromField(value string) Field { return Field("From: " + value + "\r\n") }

func TestAddressesOfWholeLists(t *testing.T) {
	for value, want := range map[string]string{
		"":                                        "[]",
		"undisclosed-recipients:;":                "[]",
		"root (Cron Daemon)":                      "[root]",
		"Cron <root>":                             "[root]",
		"a@x,\r\n\tB <b@Y>,, c@z; d@z,":           "[a@x b@y c@z d@z]",
		`"Doe, J. <j@y>" <a@x>`:                   "[a@x]",
		"J. Doe <a@x> (not (b@y) \\) either)":     "[a@x]",
		"Team: a@x, B <b@y>;, c@z":                "[a@x b@y c@z]",
		"Pete(chap) <pete(his)@x(host)>":          "[pete@x]",
		"< a @ x >":                               "[a@x]",
		"a@x <A@x>":                               "[A@x]",
		"[Shop] News <a@x>":                       "[a@x]",
		"J\xf6rg <a@x>":                           "[a@x]",
		"=?utf-8?q?Doe,_J=C3=B6rg_(HR)?= <a@x>":   "[a@x]",
		"=?x-unknown?b?YQ==?= <a@x>, b@y (b@z)":   "[a@x b@y]",
		`"a@y"@x, "a".b@x, "a` + "\r\n" + ` b"@x`: `["a@y"@x a.b@x "a b"@x]`,
		"a..b.@x":                                 `["a..b."@x]`,
		"a@[IPv6:::1], b@bücher.example":          "[a@[ipv6:::1] b@xn--bcher-kva.example]",
	} {
		if got, whole := fromField(value).Addresses(); fmt.Sprint(got) != want || !whole {
			t.Errorf("%q: got %v, %v; want %s", value, got, whole, want)
		}
	}
}

func TestAddressesThatReadersDisagreeOnAreNotWhole(t *testing.T) {
	for _, value := range []string{
		"<>", "John Doe", "<a@x", "a@x>", "a@", "@x", `a@x "`, "a@x (", "a@[x", "a@x\x00",
		"b@y <a@x>", "b@y a@x", "<b@y> <a@x>", "<b@y <a@x>>", "<a@x> b@y", "<b@y, a@x>", "b@y@x", `b@y"@x"`, `b@"y"`,
		"b@y: a@x;", "<b@y>: a@x;", "<b@y:a@x>", "<@y:a@x>", "b@y .x", "b@y(c).x", "b. a@x", "b(@y)@x",
		`\"<b@y>" <a@x>`, `\(b@y) <a@x>`, "[<b@y>] <a@x>", ") (b@y) <a@x>", "(b@y\x00) <a@x>", "(\rFrom: b@y\r) <a@x>",
		"=?utf-8?b?YkB5?=@x", `"=?utf-8?q?b=40y=00?="@x`, "=?utf-8?q?<b@y>?= <a@x>",
		"=?utf-8?q?(?= <b@y> =?utf-8?q?)?= <a@x>", `"=?utf-8?q?" <a@x> (?=" <b@y>)`,
	} {
		if got, whole := fromField(value).Addresses(); whole {
			t.Errorf("%q was read as %v", value, got)
		}
	}
}

func TestAVeryLongNameHidesNothing(t *testing.T) {
	name := strings.Repeat("n ", 2*maxTokens)
	for value, want := range map[string]bool{name + "<a@x>": true, "b@y " + name + "<a@x>": false, "<" + name + "<a@x>": false} {
		if got, whole := fromField(value).Addresses(); whole != want || fmt.Sprint(got) != "[a@x]" {
			t.Errorf("%.20q: got %v, %v", value, got, whole)
		}
	}
}

func TestHeaderAddressesPassesOverBadEntries(t *testing.T) {
	h := Header{"To: a@x, no address, <>, b@y\r\n", "Cc: c@z\r\n", "TO: <@relay,@other:d@z>\r\n"}
	if got := fmt.Sprint(h.Addresses("To")); got != "[a@x b@y d@z]" {
		t.Errorf("got %s", got)
	}
}

func TestQualified(t *testing.T) {
	for value, want := range map[string]string{
		"root (Cron Daemon)":          "root@d (Cron Daemon)",
		"Cron < root >,\r\n\tann":     "Cron < root@d >,\r\n\tann@d",
		`ops: "a b", c@X;`:            `ops: "a b"@d, c@X;`,
		"Bücher <ü@Bücher.example>":   "Bücher <ü@xn--bcher-kva.example>",
		"undisclosed-recipients:;":    "undisclosed-recipients:;",
		`a, "open`:                    `a@d, "open`,
		"John Doe, <>, a@":            "John Doe, <>, a@",
		"=?utf-8?q?Doe,_John?= <a@x>": "=?utf-8?q?Doe,_John?= <a@x>",
	} {
		if got := fromField(value).Qualified("d"); got != fromField(want) {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
}

func checkAddressList(t *testing.T, value string) {
	f := fromField(value)
	ours, whole := f.Addresses()
	if !whole || len(value) > maxAddress/2 {
		return
	}
	completed := slices.Clone(ours)
	for i := range completed {
		if completed[i].Domain == "" {
			completed[i].Domain = "d"
		}
	}
	if got, whole := f.Qualified("d").Addresses(); whole && !slices.Equal(got, completed) {
		t.Fatalf("%q has %v, but %v when qualified", value, ours, got)
	}
	peers, err := mail.ParseAddressList(f.Value())
	if err != nil {
		return
	}
	var theirs []Address
	for _, peer := range peers {
		at := strings.LastIndexByte(peer.Address, '@')
		address, _ := ParseAddress("x" + peer.Address[at:])
		theirs = append(theirs, Address{peer.Address[:at], address.Domain})
	}
	if !slices.Equal(ours, theirs) {
		t.Fatalf("%q: we read %v, and net/mail %v", value, ours, theirs)
	}
}

func TestAWholeListIsWhatNetMailReads(t *testing.T) {
	bits := []string{"a@x", "<b@y>", "c", " ", " ", ",", ";", ":", "(", ")", `"`, `\`, "<", ">", "@", ".", "[", "]", "=?utf-8?q?", "?=", "\r\n "}
	randomTexts(15_000, 8, bits, func(value string) { checkAddressList(t, value) })
}

func TestWhatNetMailWritesIsWhole(t *testing.T) {
	bits := []string{"Ann", "é", " ", ",", "b@y", "<", ">", "(", `"`, `\`, ":", "."}
	randomTexts(2000, 6, bits, func(text string) {
		f := NewField("From", (&mail.Address{Name: text, Address: "a" + text + "@x"}).String())
		if got, whole := f.Addresses(); !whole || !slices.Equal(got, []Address{{"a" + text, "x"}}) {
			t.Fatalf("%q: got %v, %v", f, got, whole)
		}
	})
}

func FuzzAddresses(f *testing.F) {
	f.Add(`Team: "A \" B" <a@x>, b@y (c (d));, =?utf-8?q?e?= <"f g"@[192.0.2.1]>`)
	f.Fuzz(checkAddressList)
}

// The rate must not fall with the size, whatever the field is made of.
func BenchmarkAddresses(b *testing.B) {
	for _, bit := range []string{"Ann <a@x.example>, ", "(", "a.", "a .", "<", "=?", "=?a?", `"a".`, "@:", "é"} {
		for _, size := range []int{MaxHeaderBytes / 10, MaxHeaderBytes} {
			f := fromField("(@) a@" + strings.Repeat(bit, size/len(bit)))
			b.Run(fmt.Sprintf("%.5s/%d", bit, size), func(b *testing.B) {
				b.SetBytes(int64(len(f)))
				for b.Loop() {
					f.Addresses()
				}
			})
		}
	}
}
