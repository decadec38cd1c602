package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"relayd/internal/setup"
)

const nextSteps = `Wrote
  %[1]s

Next:
  1. Read %[2]s. It opens ports 25 and 587, and relays for nobody yet.
  2. relayd dns -c %[2]s      prints the DNS records to publish
  3. relayd check -c %[2]s    tests them, and says how to mend each fault
  4. relayd serve -c %[2]s    runs the relay
  5. echo Hello | relayd sendmail -c %[2]s you@example.net
`

func initCommand() *cobra.Command {
	var domain, hostname, dir string
	cmd := &cobra.Command{
		Use:   "init --domain DOMAIN",
		Short: "Write a configuration, keys and a certificate",
		Long:  "Writes a commented DIR/relayd.toml, and DIR/data with keys, a self-signed\ncertificate and a secret. It overwrites nothing.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if domain == "" {
				return errors.New("name your mail domain: relayd init --domain example.com")
			}
			written, err := setup.Write(dir, domain, hostname)
			if err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), nextSteps, strings.Join(written, "\n  "), written[len(written)-1])
			}
			return err
		},
	}
	cmd.Flags().StringVar(&domain, "domain", "", "the `DOMAIN` as which to sign")
	cmd.Flags().StringVar(&hostname, "hostname", "", "this machine's `NAME` in DNS (default mx.DOMAIN)")
	cmd.Flags().StringVar(&dir, "dir", ".", "the folder `DIR` to write into")
	return cmd
}
