#!/bin/sh
# Prints the version of this checkout: 1.2.3 at the tag v1.2.3, and after it
# 1.2.3+TIME.COMMIT, which dpkg sorts in the order of the commits.
set -eu
cd "$(dirname "$0")"
if tag=$(git describe --tags --match 'v[0-9]*' --exact-match 2>/dev/null); then
	echo "${tag#v}"
	exit
fi
tag=$(git describe --tags --match 'v[0-9]*' --abbrev=0 2>/dev/null) || tag=v0.0.0
commit=$(TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=%cd.%h 2>/dev/null) || commit=unknown
echo "${tag#v}+$commit"
