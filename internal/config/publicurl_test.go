package config

import (
	"strconv"
	"strings"
	"testing"
)

func TestPublicURL(t *testing.T) {
	parse := func(url string) (*Config, error) {
		return Parse("relayd.toml", "domain = \"a.example\"\n[http]\npublic_url = "+strconv.Quote(url))
	}
	for given, want := range map[string]string{
		"https://mail.a.example/":        "https://mail.a.example",
		"https://a.example:8443/my <r>/": "https://a.example:8443/my%20%3Cr%3E",
	} {
		if cfg, err := parse(given); err != nil || cfg.HTTP.PublicURL != want {
			t.Errorf("%s: got %+v, %v", given, cfg, err)
		}
	}
	for _, bad := range []string{
		"mail.a.example", "http://a.example", "https://", "https://u:p@a.example", "https://a.example/?x", "https://a.example#x",
		"https://bücher.example", "https://a>.example", "https://a.example/\r\nBcc:", "https://a.example/" + strings.Repeat("x", maxPublicURL),
	} {
		if _, err := parse(bad); err == nil || !strings.Contains(err.Error(), "relayd.toml:3") {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}
