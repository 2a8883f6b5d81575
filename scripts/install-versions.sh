#!/bin/sh
# Makes other major versions of PostgreSQL available to the tests. Debian's
# package is used where it is installed, and otherwise conda-forge's build.
# That goes where the postgres user can read it, and not into a home directory.
set -eu

cache=${TIDEMARK_TEST_CACHE:-/var/tmp/tidemark-tools-$(id -u)}
skipped=
for major in "$@"; do
	case $major in
	13) ;; # to see it refused
	14 | 15 | 16 | 17 | 18) ;;
	*)
		echo "the tests have no use for PostgreSQL $major; name versions from 13 to 18" >&2
		exit 1
		;;
	esac
	prefix=$cache/pg$major
	if [ -x "/usr/lib/postgresql/$major/bin/postgres" ] || [ -f "$prefix/.installed" ]; then
		continue
	fi
	if ! command -v micromamba >/dev/null; then
		skipped="$skipped $major"
		continue
	fi
	echo "Installing PostgreSQL $major in $prefix"
	(
		umask 022
		# The programs hold their own path, so they cannot be moved into place
		# when whole. A marker tells a whole installation from one cut short.
		rm -rf "$prefix"
		mkdir -p "$cache"
		micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "postgresql=$major" >/dev/null
		chmod -R a+rX "$prefix"
		touch "$prefix/.installed"
	)
done
if [ -n "$skipped" ]; then
	echo "The tests on PostgreSQL$skipped will be skipped. To run them, put micromamba on PATH, or install Debian's postgresql-N packages." >&2
fi
