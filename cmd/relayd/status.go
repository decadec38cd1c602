package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"relayd/internal/admin"
	"relayd/internal/text/human"
)

func (a *app) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show whether the relay runs, and the queue's totals",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := call(a, cmd, admin.GetStatus{})
			if err != nil {
				return err
			} else if asJSON {
				return printJSON(cmd.OutOrStdout(), status)
			}
			totals, table := status.Queue, newTable(cmd.OutOrStdout())
			state := "not running"
			if status.Running {
				state = "running"
			}
			table.facts(
				"Relay", fmt.Sprintf("%s, for %s: %s", status.Hostname, status.Domain, state),
				"Version", status.Version,
				"Queue", fmt.Sprintf("%d queued, %d deferred, %d held, %d quarantined; %s",
					totals.Queued, totals.Deferred, totals.Held, totals.Quarantined, human.Size(totals.Bytes)),
				"Oldest", human.FromNow(totals.Oldest),
			)
			if totals.Damaged > 0 {
				table.facts("Damaged", human.Plural(totals.Damaged, "record")+" set aside")
			}
			return table.flush()
		},
	}
	jsonFlag(cmd, &asJSON)
	return cmd
}
