#!/bin/sh
# Installs what the tests of the image and the manifests run on: runc and other
# tools from Debian, and Compose and Kubernetes' API server from conda-forge.
set -eu

prefix=${TIDEMARK_TEST_CACHE:-/var/tmp/tidemark-tools-$(id -u)}/containers

"$(dirname "$0")/install-postgres.sh" runc skopeo umoci tini libnss-wrapper
[ ! -f "$prefix/.installed" ] || exit 0
if ! command -v micromamba >/dev/null; then
	echo "The tests of the Compose file and of Pod Security will be skipped. To run them, put micromamba on PATH." >&2
	exit 0
fi
echo "Installing kubernetes-server, etcd and docker-compose in $prefix"
# A marker tells a whole installation from one cut short.
rm -rf "$prefix"
micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge kubernetes-server etcd docker-compose >/dev/null
touch "$prefix/.installed"
