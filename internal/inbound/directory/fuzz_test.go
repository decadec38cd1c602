package directory

import (
	"encoding/binary"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"relayd/internal/config"
	"relayd/internal/dev/testkit"
	"relayd/message"
)

func inUTF16(order binary.AppendByteOrder, text string) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

// fileCheck wants the same recipients from a file however an editor saved it.
func fileCheck(t testing.TB) func(*testing.T, string) {
	cfg := &config.Config{Domain: "a.example"}
	cfg.Recipients.File = filepath.Join(t.TempDir(), "known")
	return func(t *testing.T, text string) {
		read := func(content string) map[string]bool {
			if err := os.WriteFile(cfg.Recipients.File, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
			d, err := Load(cfg, nil)
			if err == nil {
				return d.known
			} else if !strings.Contains(err.Error(), cfg.Recipients.File) {
				t.Errorf("the error does not name the file: %v", err)
			}
			return nil
		}
		for key := range read(text) {
			var address message.Address
			if err := address.UnmarshalText([]byte(key)); err != nil || address.Key() != key || address.Domain == "" {
				t.Errorf("%q lists %q, which no recipient can be: %v", text, key, err)
			}
		}
		if !utf8.ValidString(text) {
			return
		}
		text = "# staff\nann OK\n" + text
		want := read(text)
		if want != nil && !want["ann@a.example"] {
			t.Errorf("%q lists only %v", text, want)
		}
		for _, saved := range []string{
			"\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"), strings.ReplaceAll(text, "\n", "\r"),
			inUTF16(binary.LittleEndian, "\ufeff"+text), inUTF16(binary.BigEndian, text),
		} {
			if got := read(saved); !maps.Equal(got, want) {
				t.Errorf("%q lists %v, want %v", saved, got, want)
			}
		}
	}
}

func TestEveryWayOfSavingGivesTheSameRecipients(t *testing.T) {
	check := fileCheck(t)
	for text := range testkit.Texts(20, "Bob", "é", "𝒶", "@b.example", "\n", "\t", "#", `"`) {
		check(t, text)
	}
}

func FuzzRecipientsFile(f *testing.F) {
	for _, seed := range []string{"# a\r\nBob@Bücher.example OK\n\"c\"", "\xff\xfea\x00", "a\xff", "@b.example"} {
		f.Add(seed)
	}
	f.Fuzz(fileCheck(f))
}
