package config

import (
	"maps"
	"slices"
	"strings"

	"relayd/message"
)

// Recipients lists the mailboxes that exist, so that mail for others is refused
// at RCPT and never bounced. A domain with no entry takes every address.
// Aliases and postmaster always exist, and so does user+detail if user does.
type Recipients struct {
	// Addresses that exist.
	Known []string `toml:"known"`
	// A file of more addresses, one at the start of each line, with # comments. It is read
	// again on SIGHUP.
	File string `toml:"file"`
}

func (r *Recipients) check(at place, domain string) {
	for i := range r.Known {
		at.key("known").address(&r.Known[i], domain)
	}
	at.key("file").path(&r.File)
}

// List makes an alias a mailing list that changes its messages.
type List struct {
	// The list's address, whose members stand under [aliases].
	Address string `toml:"address"`
	// Put once in front of the subject, such as "[team]".
	SubjectTag string `toml:"subject_tag"`
	// Text added at the end of each message.
	Footer string `toml:"footer"`
}

// checkAliases leaves the aliases, and the lists, keyed by message.Address.Key.
func (c *Config) checkAliases(root place) {
	aliases := make(map[string][]message.Address, len(c.Aliases))
	for _, name := range slices.Sorted(maps.Keys(c.Aliases)) {
		targets, at := c.Aliases[name], root.key("aliases").key(name)
		key := at.address(&name, c.Domain).Key()
		if _, taken := aliases[key]; taken {
			at.fail("this alias stands twice; join the two lists")
		}
		if strings.HasPrefix(key, "*@") {
			at.fail("there are no catch-all aliases; list each address")
		}
		if len(targets) == 0 {
			at.fail("mail to an empty alias would vanish; list an address, or remove the line")
		}
		for i, target := range targets {
			written := target.String()
			if strings.HasPrefix(target.Local, "|") || strings.HasPrefix(target.Local, "/") || strings.HasPrefix(target.Local, ":include:") {
				at.fail("%s is a command or a file, and an alias holds only addresses; deliver by LMTP for those", written)
			}
			targets[i] = at.address(&written, c.Domain)
		}
		aliases[key] = targets
	}
	c.Aliases = aliases

	for i := range c.Lists {
		list, at := &c.Lists[i], root.key("list").index(i).key("address")
		if list.Address = at.address(&list.Address, c.Domain).Key(); aliases[list.Address] == nil {
			at.fail("%q has no members; add it under [aliases]", list.Address)
		}
	}
}
