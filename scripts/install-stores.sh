#!/bin/sh
# Installs the S3 servers that the tests run on beside versitygw: minio and
# seaweedfs from conda-forge, and ceph from Debian.
set -eu

prefix=${TIDEMARK_TEST_CACHE:-/var/tmp/tidemark-tools-$(id -u)}/stores

from_conda_forge() { # PACKAGE PROGRAM
	if [ -x "$prefix/bin/$2" ] || command -v "$2" >/dev/null; then
		return
	fi
	if ! command -v micromamba >/dev/null; then
		echo "The tests on $1 will be skipped. To run them, put $2 or micromamba on PATH." >&2
		return
	fi
	echo "Installing $1 in $prefix"
	action=create
	[ ! -d "$prefix/conda-meta" ] || action=install
	micromamba $action --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$1" >/dev/null
}

for store in "$@"; do
	case $store in
	minio) from_conda_forge minio-server minio ;;
	seaweedfs) from_conda_forge seaweedfs weed ;;
	ceph) "$(dirname "$0")/install-postgres.sh" radosgw ceph-mon ceph-osd ;;
	*)
		echo "there is no store $store; name minio, seaweedfs or ceph" >&2
		exit 1
		;;
	esac
done
