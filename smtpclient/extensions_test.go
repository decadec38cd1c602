package smtpclient

import (
	"strings"
	"testing"
)

func FuzzExtensions(f *testing.F) {
	f.Add("SIZE 100\nauth=login\nAUTH PLAIN\nSERCI 1797724800")
	f.Fuzz(func(t *testing.T, text string) {
		for keyword, parameters := range parseExtensions(strings.Split(text, "\n")) {
			if keyword != strings.ToUpper(keyword) || strings.ContainsAny(keyword, " =") || parameters != strings.TrimSpace(parameters) {
				t.Fatalf("%q has the parameters %q", keyword, parameters)
			}
		}
	})
}
