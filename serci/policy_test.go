package serci_test

import (
	"strings"
	"testing"

	"relayd/serci"
)

func TestParsePolicy(t *testing.T) {
	full := serci.Policy{Sends: true, Domain: "b.example", DARA: true}
	for records, want := range map[string]serci.Policy{
		"serci_version=ver1.0; serci=b.example; dara_version=ver1.0":                     full,
		"v=spf1 mx SERCI_version=VER1.0 serci=B.Example. dara_version=ver1.0 -all":       full,
		"serci_version=ver1.0;serci=b.example|other|dara_version=ver1.0 serci=b.example": full,
		"serci_version=ver1.0 serci=bücher.example":                                      {Sends: true, Domain: "xn--bcher-kva.example"},
		"serci_version=ver1.0": {Sends: true},
		"dara_version=ver1.0":  {DARA: true},
		"v=spf1 -all":          {},
		"serci=b.example":      {},
		"serci_version=ver2.0; serci=b.example; dara_version=ver1.0":                  {},
		"serci_version=ver1.0; serci=b..example":                                      {},
		"serci_version=ver1.0; serci=b.example|serci_version=ver1.0; serci=c.example": {},
	} {
		if got := serci.ParsePolicy(strings.Split(records, "|")); got != want {
			t.Errorf("%q: got %+v, want %+v", records, got, want)
		}
	}
	if got := full.String(); got != "serci_version=ver1.0; serci=b.example; dara_version=ver1.0" {
		t.Errorf("published as %q", got)
	}
}

func FuzzParsePolicy(f *testing.F) {
	f.Add("serci_version=ver1.0; serci=b.example", "dara_version=ver1.0")
	f.Fuzz(func(t *testing.T, first, second string) {
		policy := serci.ParsePolicy([]string{first, second})
		if serci.ParsePolicy([]string{second, first}) != policy || serci.ParsePolicy([]string{policy.String()}) != policy {
			t.Errorf("%+v depends on the order of the records, or does not read back", policy)
		}
	})
}
