package flowid_test

import (
	"fmt"
	"strings"
	"testing"

	"relayd/flowid"
)

// The output also pins the derivation: reputations are kept under these ids.
func Example() {
	id := flowid.New([]byte("a secret that lasts"), "shop.example", "acme", "billing")
	fmt.Println(id.Record())
	fmt.Println(id.At("relay.example"))
	// Output:
	// relay=pass policy.id=bAdK3-uwTy1OulX7.1ImRC7PhNIegom_y
	// bAdK3-uwTy1OulX7.1ImRC7PhNIegom_y@relay.example
}

func TestEachSourceHasItsOwnID(t *testing.T) {
	secret := []byte("secret")
	ids := []flowid.ID{
		flowid.New(secret, "a.example", "ab", "c"), flowid.New(secret, "a.example", "a", "bc"), flowid.New(secret, "a.example", "abc"),
		flowid.New(secret, "b.example", "ab", "c"), flowid.New([]byte("other"), "a.example", "ab", "c"),
		flowid.New(secret, "a.example"), flowid.New(secret, "", "a.example"), flowid.New(secret, ""),
	}
	seen := map[string]bool{}
	for _, id := range ids {
		if parsed, err := flowid.Parse(id.String()); seen[id.String()] || err != nil || parsed != id {
			t.Errorf("%q is repeated or reads back as %q, %v", id, parsed, err)
		}
		seen[id.String()] = true
	}
	if ids[0].Domain != flowid.New(secret, "A.Example").Domain || ids[0].Local != ids[3].Local || ids[5].Domain == ids[6].Local {
		t.Error("a token depends on more than its own input")
	}
}

func TestParse(t *testing.T) {
	for text, want := range map[string]flowid.ID{
		"": {}, "0123": {Domain: "0123"}, "a-b.C_d": {Domain: "a-b", Local: "C_d"}, ".b": {Local: "b"},
		"relay+flow+id": {Domain: "relayflowid"}, "YQ==.Yg==": {Domain: "YQ", Local: "Yg"},
	} {
		if got, err := flowid.Parse(text); err != nil || got != want {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
	for _, bad := range []string{"a.b.c", "a@b", "a,b", "a b", "a/b", "é", strings.Repeat("a", 256)} {
		if _, err := flowid.Parse(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("a+b.c=")
	f.Fuzz(func(t *testing.T, text string) {
		id, _ := flowid.Parse(text)
		if again, err := flowid.Parse(id.String()); err != nil || again != id {
			t.Errorf("%+v reads back as %+v, %v", id, again, err)
		}
	})
}
