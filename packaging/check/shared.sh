# shellcheck shell=bash disable=SC2034
# Sourced by each check. It runs in a temporary folder, which goes when it ends,
# as do the processes that it started.
set -euo pipefail
packaging=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
PATH=$PATH:/usr/sbin:/sbin
work=$(mktemp -d)
cd "$work"

clean_up() {
	local pid
	for pid in $(jobs -p); do kill "$pid" 2>/dev/null || true; done
	wait
	cd / && rm -rf "$work"
}
trap clean_up EXIT

step() { echo "== $1"; }

fail() {
	echo "FAILED: $1" >&2
	find "$work" -maxdepth 1 -name '*.log' -exec tail -v -n 30 {} + >&2
	exit 1
}

# expect runs a command, which must succeed and print the text.
expect() { # TEXT COMMAND...
	local output
	output=$("${@:2}" 2>&1) || fail "${*:2}: exit status $?: $output"
	[[ $output == *"$1"* ]] || fail "${*:2} did not print '$1': $output"
}

eventually() { # COMMAND...
	for _ in $(seq 600); do
		"$@" 2>/dev/null && return
		sleep 0.1
	done
	fail "for a minute: $*"
}
