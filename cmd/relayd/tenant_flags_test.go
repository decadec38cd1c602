package main

import (
	"math/big"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"relayd/internal/dev/testkit"
)

var (
	plainQuantity = regexp.MustCompile(`^(\d+)(|kB|MB|GB|s|m|h|d)$`)
	quantityUnits = map[string]int64{"": 1, "kB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30, "s": 1, "m": 60, "h": 3600, "d": 86400}
)

// checkQuantity works out a number with one unit in arithmetic that cannot overflow.
func checkQuantity(t *testing.T, parse func(string) (int64, error), text string, least int64, units ...string) {
	got, err := parse(text)
	if err == nil && got < least {
		t.Errorf("%q reads as %d", text, got)
	}
	match := plainQuantity.FindStringSubmatch(text)
	if match == nil || !slices.Contains(units, match[2]) {
		return
	}
	want, _ := new(big.Int).SetString(match[1], 10)
	want.Mul(want, big.NewInt(quantityUnits[match[2]]))
	if usual := want.Sign() > 0 && want.BitLen() < 32; err != nil && usual || err == nil && want.Cmp(big.NewInt(got)) != 0 {
		t.Errorf("%q: got %d, %v; want %s", text, got, err, want)
	}
}

func checkTenantFlagValue(t *testing.T, text string) {
	checkQuantity(t, parseCount, text, 0, "")
	checkQuantity(t, parseSize, text, 0, "", "kB", "MB", "GB")
	checkQuantity(t, parseSeconds, text, 1, "s", "m", "h", "d")
	var networks []netip.Prefix
	if appendNetworks(&networks)(text) != nil {
		return
	}
	for i, entry := range strings.Split(text, ",") {
		want, err := netip.ParsePrefix(entry)
		if got := networks[i]; !got.IsValid() || err == nil && !want.Addr().Is4In6() && got != want.Masked() {
			t.Errorf("%q reads as %s", entry, got)
		}
	}
}

func TestTenantFlagValuesAgreeWithArithmetic(t *testing.T) {
	for text := range testkit.Texts(500, "0", "7", "65536", "9223372036", "kB", "GB", "s", "h", "d", "-", ",", "10.1.2.3/", "::1") {
		checkTenantFlagValue(t, text)
	}
}

func FuzzTenantFlagValue(f *testing.F) {
	for _, seed := range []string{"9223372036854775808", "8589934592GB", "10MB", "106751d", "213504d", "999ms", "10.1.2.3/8,[::1]"} {
		f.Add(seed)
	}
	f.Fuzz(checkTenantFlagValue)
}
