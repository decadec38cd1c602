#!/bin/sh
# Sends a message from a.example to b.example, and shows what arrived. It fails
# unless b.example found the co-signature and the chain good.
set -eu
subject="Subject: Testbed $(date +%s).$$"

patiently() {
	for _ in $(seq 59); do
		"$@" 2>/dev/null && return
		sleep 1
	done
	"$@"
}
send() { printf '%s\n\nHello.\n' "$subject" | relayd sendmail -c a/relayd.toml -f author@a.example reader@b.example; }

patiently send
if ! copy=$(patiently grep -rlF "$subject" b/mail/b.example/reader/new); then
	echo "The message has not arrived:"
	relayd trace -c a/relayd.toml --limit 1
	exit 1
fi
relayd inspect --zone zone.txt "$copy"

# The first such field is b.example's.
results=$(awk '/^Authentication-Results:/ && !seen++ { print; inside = 1; next } inside && /^[ \t]/ { print; next } { inside = 0 }' "$copy")
printf '\n%s\n' "$results"
echo "$results" | grep -q serci=pass
echo "$results" | grep -q chain=pass
