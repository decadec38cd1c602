// Package reference writes the parts of the manual that follow from the code:
// settings, commands and metrics. Only tests import it, so it is in no binary.
package reference

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

const generated = "<!-- Written by `make docs` from the code. -->\n\n"

// Check fails the test unless the file holds text. Under `make docs` it writes the file.
func Check(t testing.TB, path, text string) {
	t.Helper()
	if os.Getenv("RELAYD_WRITE_DOCS") != "" {
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if written, err := os.ReadFile(path); err != nil || string(written) != text {
		t.Errorf("%s is stale; run `make docs`", strings.TrimLeft(path, "./"))
	}
}

// literal matches what is to be typed as it stands, or else a character that is markup.
var literal = regexp.MustCompile("`[^`]*`" + `|"[^"]*"|\[+[a-z0-9_.]+\]+|[<*]`)

// markdown makes one line of plain text safe for a paragraph or a table's cell.
func markdown(text string) string {
	text = literal.ReplaceAllStringFunc(strings.Join(strings.Fields(text), " "), func(match string) string {
		switch {
		case len(match) == 1:
			return `\` + match
		case match[0] == '`':
			return match
		}
		return code(match)
	})
	return strings.ReplaceAll(text, "|", `\|`)
}

func code(text string) string { return "`" + text + "`" }

func row(cells ...string) string { return "| " + strings.Join(cells, " | ") + " |\n" }

func tableHead(titles ...string) string {
	return row(titles...) + strings.Repeat("|---", len(titles)) + "|\n"
}
