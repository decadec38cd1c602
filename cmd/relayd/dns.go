package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"relayd/internal/admin"
	"relayd/internal/node"
	"relayd/internal/records"
	"relayd/message"
)

func (a *app) dnsCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "dns [DOMAIN]",
		Short: "Print the DNS records to publish",
		Long:  "Prints, as zone-file lines, the records of the instance's domain and of\naccept_domains, or those of one domain, which may be a tenant's.",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := a.loadConfig()
			if err != nil {
				return err
			}
			domains := records.Domains(cfg)
			if len(args) == 1 {
				domain, err := message.ParseDomain(args[0])
				if err != nil {
					return err
				}
				if !slices.Contains(domains, domain) {
					return a.printTenantRecords(cmd, domain)
				}
				domains = []string{domain}
			}
			keys, err := node.Keys(cmd.Context(), cfg)
			if err != nil {
				return err
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), records.Zone(records.For(cfg, keys, domains...)))
			return err
		},
	}
}

func (a *app) printTenantRecords(cmd *cobra.Command, domain string) error {
	claim, err := call(a, cmd, admin.GetDomain{Claim: admin.Claim{Domain: domain}})
	if err != nil {
		return err
	}
	return printZone(cmd.OutOrStdout(), claim)
}
