#!/bin/sh
set -e

# dpkg says "remove" and rpm "0" when no other version takes this one's place.
case ${1-} in
remove | 0) ;;
*) exit 0 ;;
esac

if [ -z "${DPKG_ROOT-}" ] && [ -d /run/systemd/system ]; then
	systemctl stop 'tidemark-agent@*.service' || true
fi
echo "If a Tidemark agent ran here, drop its replication slot (tidemark_*), or the server keeps WAL until its disk is full." >&2
