#!/usr/bin/env bash
# Runs what the services of compose.yaml run, with loopback as their network.
# shellcheck source=packaging/check/shared.sh
. "$(dirname "$0")/shared.sh"

free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

sh "$packaging/testbed/prepare.sh" 127.0.0 "$(free_port)" "$(free_port)"
unbound -d -c "$work/unbound.conf" 2>dns.log &
relayd serve -c a/relayd.toml 2>a.log &
relayd serve -c b/relayd.toml 2>b.log &
expect spf=pass sh "$packaging/testbed/send.sh"
