package dnspolicy

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestParseSTSID(t *testing.T) {
	for records, want := range map[string]string{ // separated by |
		"v=STSv1; id=20160831085700Z;":          "20160831085700Z",
		"v=STSv1 ;x=y;id=a;id=b":                "a",
		"v=spf1 -all|v=STSv1; id=a":             "a",
		"v=STSv1; id=a|v=STSv1; id=b":           "",
		"id=a; v=STSv1":                         "",
		"v=STSv10; id=a":                        "",
		"v=STSv1; id=a b":                       "",
		"v=STSv1;":                              "",
		"v=STSv1;id=" + strings.Repeat("a", 65): "",
	} {
		if got := parseSTSID(strings.Split(records, "|")); got != want {
			t.Errorf("%q: got %q, want %q", records, got, want)
		}
	}
}

func TestParseSTSPolicy(t *testing.T) {
	for text, want := range map[string]string{ // the policy, or part of the error
		"\ufeffversion:STSv1\nmode: testing \nmode: none\nmx: MX.example.\nmx: a b\nmax_age: 60": "testing [mx.example] 1m0s",
		"version: STSv1\nmode: none\nmax_age: 9999999999\n":                                      "none [] 8766h0m0s",
		"version: STSv2\nmode: none\nmax_age: 1":                                                 "version",
		"version: STSv1\nmode: strict\nmax_age: 1":                                               "mode",
		"version: STSv1\nmode: none\nmax_age: -1":                                                "max_age",
		"version: STSv1\nmode: enforce\nmx: *\nmax_age: 1":                                       "no valid mx",
		"<html>": "version",
	} {
		policy, err := parseSTSPolicy(text)
		if err != nil && !strings.Contains(err.Error(), want) || err == nil && fmt.Sprintf("%s %v %v", policy.Mode, policy.MX, policy.MaxAge) != want {
			t.Errorf("%q: got %+v, %v, want %s", text, policy, err, want)
		}
	}
}

func TestSTSPolicyInAnyLayout(t *testing.T) {
	random := rand.New(rand.NewPCG(84, 61))
	for range 200 {
		want := &STSPolicy{Mode: STSEnforce, MX: []string{"*.a.example"}, MaxAge: time.Duration(random.IntN(maxSTSAge)) * time.Second}
		lines := []string{"version:STSv1", "mode: enforce", "mx:\t*.a.example", fmt.Sprint("max_age: ", int(want.MaxAge.Seconds())), "note: mx: b.example", ""}
		random.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
		text := strings.Join(lines, []string{"\n", "\r\n", " \r\n"}[random.IntN(3)])
		if got, err := parseSTSPolicy(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestAllows(t *testing.T) {
	policy := STSPolicy{MX: []string{"mx.a.example", "*.b.example"}}
	for host, want := range map[string]bool{
		"MX.a.example.": true, "x.b.example": true,
		"x.mx.a.example": false, "b.example": false, "x.y.b.example": false, "xb.example": false, ".b.example": false, "": false,
	} {
		if policy.Allows(host) != want {
			t.Errorf("%q: want %v", host, want)
		}
	}
}

func FuzzSTSPolicy(f *testing.F) {
	f.Add(policyText("enforce"))
	f.Fuzz(func(t *testing.T, text string) {
		if id := parseSTSID([]string{"v=STSv1;" + text}); !strings.Contains(text, id) {
			t.Errorf("found the id %q", id)
		}
		policy, err := parseSTSPolicy(text)
		if err == nil && (policy.MaxAge < 0 || policy.MaxAge > maxSTSAge*time.Second || policy.Mode != STSNone && len(policy.MX) == 0) {
			t.Errorf("got %+v", policy)
		}
	})
}
