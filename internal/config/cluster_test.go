package config

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestCluster(t *testing.T) {
	const top, url = "domain = 'a.example'\n[cluster]\n", "postgres = 'postgres://relayd:hunter2@db/relayd'\n"
	for text, want := range map[string]string{
		top:       "f.toml:2: cluster.postgres: this is required",
		top + url: "f.toml:2: cluster.secret_file: this is required",
		top + url + "secret_file = 's'\nlease = 30": "f.toml:5: cluster.lease: ",
	} {
		if _, err := Parse("f.toml", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
	cfg, err := Parse("/etc/f.toml", top+url+"secret_file = 's'")
	if err != nil {
		t.Fatal(err)
	}
	c := cfg.Cluster
	if shown := fmt.Sprintf("%+v", c); !c.Enabled() || c.SecretFile != "/etc/s" || c.Lease != Duration(30*time.Second) || strings.Contains(shown, "hunter2") {
		t.Errorf("got %s", shown)
	}
}
