#!/bin/sh
# Makes sure that a PostgreSQL server and any other Debian packages named are
# installed, or says exactly what to install.
set -eu

has_server() {
	for program in /usr/lib/postgresql/1[4-8]/bin/postgres /usr/pgsql-1[4-8]/bin/postgres \
		/opt/homebrew/opt/postgresql@1[4-8]/bin/postgres /usr/local/pgsql/bin/postgres; do
		[ -x "$program" ] && return 0
	done
	command -v postgres >/dev/null
}

needed=
has_server || needed=postgresql
optional=
if command -v dpkg-query >/dev/null; then
	for package in "$@"; do
		dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q ' installed$' || optional="$optional $package"
	done
fi
[ -n "$needed$optional" ] || exit 0

as_root=
if [ "$(id -u)" != 0 ]; then
	as_root="sudo -n"
fi
if command -v apt-get >/dev/null && $as_root true 2>/dev/null; then
	echo "Installing $needed$optional"
	$as_root apt-get update -qq
	# shellcheck disable=SC2086 # the lists are meant to be split
	$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $needed $optional >/dev/null
elif [ -n "$needed" ]; then
	echo "PostgreSQL's server (version 14 to 18) is not installed. On Debian or Ubuntu, run:" >&2
	echo "  sudo apt-get install $needed$optional" >&2
	exit 1
else
	echo "Some tests will be skipped. To run them: sudo apt-get install$optional" >&2
fi
