package reference

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
)

// Commands returns the command reference.
func Commands(root *cobra.Command) string {
	var page strings.Builder
	page.WriteString(generated + "# Commands\n\n`relayd help COMMAND` and `man relayd` tell the same. Every command takes:\n\n")
	page.WriteString(fenced(flagsOf(root, 120)))
	groups := groupsOf(root)
	for _, group := range groups {
		page.WriteString(tableHead(group.title, ""))
		for _, cmd := range group.commands {
			if cmd.Parent() == root {
				page.WriteString(row(fmt.Sprintf("[%s](#relayd-%s)", code(cmd.Name()), cmd.Name()), markdown(cmd.Short)))
			}
		}
		page.WriteString("\n")
	}
	for _, group := range groups {
		fmt.Fprintf(&page, "## %s\n\n", group.title)
		for _, cmd := range group.commands {
			fmt.Fprintf(&page, "### %s\n\n", cmd.CommandPath())
			if cmd.Runnable() && !cmd.HasSubCommands() {
				page.WriteString(fenced(cmd.UseLine() + "\n" + flagsOf(cmd, 120)))
			}
			for _, b := range blocksOf(cmd) {
				if b.verbatim {
					page.WriteString(fenced(b.text))
				} else {
					page.WriteString(markdown(b.text) + "\n\n")
				}
			}
		}
	}
	return strings.TrimSuffix(page.String(), "\n")
}

func fenced(text string) string { return "```\n" + strings.TrimRight(text, "\n") + "\n```\n\n" }

// group is a heading of the help, with its commands and all those below them.
type group struct {
	title    string
	commands []*cobra.Command
}

func groupsOf(root *cobra.Command) (groups []group) {
	root.InitDefaultCompletionCmd()
	for _, heading := range append(root.Groups(), &cobra.Group{Title: "Other"}) {
		g := group{title: strings.TrimSuffix(heading.Title, ":")}
		for _, cmd := range root.Commands() {
			if cmd.GroupID == heading.ID {
				g.commands = append(g.commands, withDescendants(cmd)...)
			}
		}
		groups = append(groups, g)
	}
	return groups
}

func withDescendants(cmd *cobra.Command) []*cobra.Command {
	if !cmd.IsAvailableCommand() {
		return nil
	}
	all := []*cobra.Command{cmd}
	// Cobra's own pages for each shell are long, and the packages install the scripts.
	if cmd.Name() != "completion" {
		for _, child := range cmd.Commands() {
			all = append(all, withDescendants(child)...)
		}
	}
	return all
}

func flagsOf(cmd *cobra.Command, width int) string { return cmd.LocalFlags().FlagUsagesWrapped(width) }

// block is a paragraph of help, or a run of indented lines.
type block struct {
	text     string
	verbatim bool
}

var blockPattern = regexp.MustCompile(`(?m)(^[ \t].*\n)+|(^\S.*\n)+`)

func blocksOf(cmd *cobra.Command) (blocks []block) {
	help := cmp.Or(cmd.Long, cmd.Short+".") + "\n"
	if cmd.Example != "" {
		help += "\nFor example:\n" + cmd.Example + "\n"
	}
	for _, text := range blockPattern.FindAllString(help, -1) {
		blocks = append(blocks, block{text, text[0] == ' ' || text[0] == '\t'})
	}
	return blocks
}
