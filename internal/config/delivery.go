package config

import "time"

// Delivery says how mail leaves.
type Delivery struct {
	// The port of MX hosts.
	Port int `toml:"port"`
	// Deliver to MX hosts at loopback or link-local addresses. A route's own
	// hosts are always allowed.
	AllowLoopback bool `toml:"allow_loopback"`
	// The waits between attempts. The last repeats.
	Retry []Duration `toml:"retry"`
	// How long to keep trying before a message is bounced.
	Expire Duration `toml:"expire"`
}

func defaultDelivery() Delivery {
	return Delivery{
		Port: 25,
		Retry: []Duration{
			Duration(time.Minute), Duration(5 * time.Minute), Duration(15 * time.Minute),
			Duration(time.Hour), Duration(4 * time.Hour),
		},
		Expire: Duration(5 * day),
	}
}

func (d *Delivery) check(at place) {
	if d.Port < 1 || d.Port > 65535 {
		at.key("port").fail("a port is a number from 1 to 65535")
	}
	if len(d.Retry) == 0 {
		at.key("retry").fail(`give at least one wait, such as ["5m"]`)
	}
	for _, wait := range d.Retry {
		at.key("retry").duration(wait)
	}
	at.key("expire").duration(d.Expire)
}
