package reference

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
)

// manWidth leaves room for the indent, on a terminal of 80 columns.
const manWidth = 71

const manFiles = `.SH FILES
.TP
.I /etc/relayd/relayd.toml
The configuration.
.TP
.I /var/lib/relayd
The service's queue, keys and Maildirs.
.TP
.I /usr/share/doc/relayd
The manual. Start with install.md; configuration.md has every setting.
`

// ManPage returns relayd(1).
func ManPage(root *cobra.Command) string {
	var page strings.Builder
	page.WriteString(".\\\" Written by `make docs` from the code.\n.TH RELAYD 1\n.nh\n.ad l\n")
	fmt.Fprintf(&page, ".SH NAME\nrelayd \\- %s\n.SH SYNOPSIS\n.B relayd\n.I COMMAND\n[flags]\n.SH DESCRIPTION\n", roff(root.Short))
	writeManHelp(&page, root)
	page.WriteString(".PP\nEvery command takes:\n" + unfilled(flagsOf(root, manWidth)))
	for _, group := range groupsOf(root) {
		fmt.Fprintf(&page, ".SH %s\n", strings.ToUpper(group.title))
		for _, cmd := range group.commands {
			fmt.Fprintf(&page, ".SS %s\n", roff(strings.TrimSuffix(cmd.UseLine(), " [flags]")))
			if flags := flagsOf(cmd, manWidth); flags != "" {
				page.WriteString(unfilled(flags))
			}
			writeManHelp(&page, cmd)
		}
	}
	return page.String() + manFiles
}

func writeManHelp(page *strings.Builder, cmd *cobra.Command) {
	for _, b := range blocksOf(cmd) {
		if b.verbatim {
			page.WriteString(unfilled(b.text))
		} else {
			page.WriteString(".PP\n" + roff(b.text))
		}
	}
}

func unfilled(text string) string { return ".PP\n.nf\n" + roff(text) + ".fi\n" }

var (
	backquoted  = regexp.MustCompile("`([^`]*)`")
	likeRequest = regexp.MustCompile(`(?m)^[.']`)
)

func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`).Replace(text)
	return likeRequest.ReplaceAllString(backquoted.ReplaceAllString(text, `\fB$1\fP`), `\&$0`)
}
