package config

import (
	"fmt"
	"os"
	"strings"

	"relayd/internal/text/textfile"
)

const maxSecretFile = 64 << 10

// Secret is written "text", { file = "path" } or { env = "NAME" }. Load does not
// read it, so that commands work for users who may not.
type Secret struct {
	File string `toml:"file"`
	Env  string `toml:"env"`
	text string
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Secret) UnmarshalText(text []byte) error {
	s.text = string(text)
	return nil
}

// IsSet reports whether the file gives this secret.
func (s Secret) IsSet() bool { return s != Secret{} }

// Reveal returns the secret, from wherever it is kept.
func (s Secret) Reveal() (string, error) {
	switch {
	case s.File != "":
		text, err := textfile.Read(s.File, maxSecretFile)
		return strings.TrimRight(text, "\n"), err
	case s.Env != "":
		text, found := os.LookupEnv(s.Env)
		if !found {
			return "", fmt.Errorf("the environment variable %s is not set", s.Env)
		}
		return text, nil
	}
	return s.text, nil
}

// String keeps the secret out of logs.
func (s Secret) String() string { return "(secret)" }

func (s *Secret) check(at place) {
	if s.File != "" && s.Env != "" {
		at.fail("give file or env, not both")
	}
	at.path(&s.File)
}
