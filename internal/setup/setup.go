// Package setup writes a new instance: its configuration and its data folder.
package setup

import (
	"cmp"
	_ "embed"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"text/template"

	"relayd/internal/config"
	"relayd/internal/datadir"
	"relayd/message"
)

// FileName is the configuration's usual name.
const FileName = "relayd.toml"

//go:embed relayd.toml.tmpl
var configTemplate string

// Write makes an instance in dir, and returns the files it wrote. It overwrites
// nothing. The configuration comes last, so that a run that failed can be repeated.
func Write(dir, domain, hostname string) (written []string, err error) {
	var names struct{ Domain, Hostname string }
	if names.Domain, err = message.ParseDomain(domain); err != nil {
		return nil, fmt.Errorf("--domain: %w", err)
	}
	if names.Hostname, err = message.ParseDomain(cmp.Or(hostname, "mx."+names.Domain)); err != nil {
		return nil, fmt.Errorf("--hostname: %w", err)
	}
	path := filepath.Join(dir, FileName)
	if _, err := os.Lstat(path); err == nil {
		return nil, fmt.Errorf("%s exists already, and init overwrites nothing; edit it, or choose another --dir", path)
	}
	var text strings.Builder
	if err := template.Must(template.New("").Parse(configTemplate)).Execute(&text, names); err != nil {
		return nil, err
	}
	if written, err = datadir.Dir(filepath.Join(dir, config.Defaults().DataDir)).Complete(names.Hostname); err != nil {
		return nil, err
	}
	// Everyone may read it, since `relayd sendmail` finds the daemon through it.
	return append(written, path), datadir.WriteNew(path, []byte(text.String()), 0o644)
}
