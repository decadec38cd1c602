package config

// Route says where some mail goes. The first route that matches wins; without
// one, mail goes by MX.
type Route struct {
	// Recipient domains.
	Domains []string `toml:"domains"`
	// Fixed next hops as "host:port", tried in order.
	Hosts []string `toml:"hosts"`
	// Deliver into <maildir>/<domain>/<local part>/new.
	Maildir string `toml:"maildir"`
	// At mailbox delivery, leave the ARC seals in the message.
	KeepSeals bool `toml:"keep_seals"`
	// At mailbox delivery, remove the DKIM signatures, so that the stored copy
	// cannot be replayed.
	StripDKIM bool `toml:"strip_dkim"`
	// If false, add neither DKIM nor ARC. Default: true.
	Sign *bool `toml:"sign"`
}

func (r *Route) check(at place) {
	at.key("maildir").path(&r.Maildir)
}
