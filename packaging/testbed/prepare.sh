#!/bin/sh
# Usage: prepare.sh NET SMTP_PORT DNS_PORT
# Writes into the current folder two instances, at NET.11 and NET.12, and what a
# DNS server at NET.53 is to say of them. Keys from an earlier run are kept.
set -eu
net=$1 smtp_port=$2 dns_port=$3

# instance writes one configuration, and prints its records.
instance() { # NAME ADDRESS
	mkdir -p "$1"
	cat >"$1/relayd.toml" <<END
domain         = "$1.example"
hostname       = "mx.$1.example"
accept_domains = ["$1.example"]
dns.servers    = ["$net.53:$dns_port"]
listen         = [{address = "$2:$smtp_port", role = "mx"}]
delivery       = {port = $smtp_port, retry = ["2s"], allow_loopback = true}
route = [
  {domains = ["$1.example"], maildir = "mail", keep_seals = true},
  {domains = ["*"], source_address = "$2"},
]
END
	relayd dns -c "$1/relayd.toml"
	echo "mx.$1.example. 3600 IN A $2"
}

{
	instance a "$net.11"
	instance b "$net.12"
} >zone.txt

cat >unbound.conf <<END
server:
  interface: $net.53@$dns_port
  access-control: $net.0/24 allow
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  local-zone: "." static
$(sed -n "s/^[^;].*/  local-data: '&'/p" zone.txt)
END
