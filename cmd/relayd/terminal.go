package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const progressWidth = 30

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// confirm asks a question, and returns an error unless the answer is yes.
func confirm(cmd *cobra.Command, question string) error {
	fmt.Fprintf(cmd.ErrOrStderr(), "%s [y/N] ", question)
	answers := make(chan string, 1)
	go func() { // so that an interrupt need not wait for a line
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-cmd.Context().Done():
	}
	return errors.New("nothing was changed")
}

// progressBar shows on a terminal how far some work is, and elsewhere nothing.
type progressBar struct {
	out   io.Writer
	total int
}

func (p progressBar) show(done int) {
	if p.total > 0 && isTerminal(p.out) {
		filled := min(done, p.total) * progressWidth / p.total
		fmt.Fprintf(p.out, "\r[%-*s] %d of %d", progressWidth, strings.Repeat("#", filled), done, p.total)
	}
}

func (p progressBar) erase() {
	if p.total > 0 && isTerminal(p.out) {
		fmt.Fprint(p.out, "\r\x1b[K")
	}
}
