#!/bin/sh
# Installs the stores that the tests run on beside versitygw: minio and seaweedfs
# from conda-forge, ceph from Debian, azurite from npm, and fake-gcs-server as a Go module.
set -eu

prefix=${TIDEMARK_TEST_CACHE:-/var/tmp/tidemark-tools-$(id -u)}/stores
# micromamba makes its prefix only where there is nothing yet, so the others have their own.
emulators=${prefix%/stores}/emulators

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

# This is the last release that runs on Node.js 20.
azurite() {
	if [ -x "$emulators/bin/azurite-blob" ]; then
		return
	fi
	if ! command -v npm >/dev/null; then
		echo "The tests on Azurite will be skipped. To run them, install Node.js and npm." >&2
		return
	fi
	echo "Installing Azurite in $emulators"
	npm install --silent --ignore-scripts --no-audit --no-fund --prefix "$emulators/azurite" azurite@3.35.0
	mkdir -p "$emulators/bin"
	ln -sf ../azurite/node_modules/.bin/azurite-blob "$emulators/bin/azurite-blob"
}

fake_gcs_server() {
	if [ ! -x "$emulators/bin/fake-gcs-server" ]; then
		echo "Installing fake-gcs-server in $emulators"
		GOBIN="$emulators/bin" go install github.com/fsouza/fake-gcs-server@v1.56.1
	fi
}

for store in "$@"; do
	case $store in
	minio) from_conda_forge minio-server minio ;;
	seaweedfs) from_conda_forge seaweedfs weed ;;
	ceph) "$(dirname "$0")/install-postgres.sh" radosgw ceph-mon ceph-osd ;;
	azurite) azurite ;;
	fake-gcs-server) fake_gcs_server ;;
	*)
		echo "there is no store $store; name minio, seaweedfs, ceph, azurite or fake-gcs-server" >&2
		exit 1
		;;
	esac
done
