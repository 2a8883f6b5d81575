#!/bin/sh
# Usage: package-version.sh VERSION SECONDS
#
# Turns what `git describe` prints into a version that dpkg and rpm both accept,
# and sort in the order of the commits. To both, ~ sorts before anything.
set -eu
export LC_ALL=C

version=$1
dotted() { printf '%s\n' "$1" | sed -E 's/[^A-Za-z0-9+~]+/./g; s/^\.//; s/\.$//'; }

# Hashes have no order, so the commit's time leads, below every release.
if ! printf '%s\n' "$version" | grep -Eq '^v?[0-9]+\.[0-9]'; then
	echo "0.0.0~$2.$(dotted "$version")"
	exit
fi

dotted "$(printf '%s\n' "${version#v}" | sed -E '
	s/-([0-9]+)-(g[0-9a-f]+)(-dirty)?$/+\1.\2\3/
	/\+/!s/-dirty$/+0.dirty/
	s/^([0-9.]+)-?([A-Za-z])/\1~\2/
	s/^([0-9.]+)-/\1~/
')"
