#!/bin/sh
# Builds the binaries, a .deb and an .rpm for each Linux platform, and one
# container image for all of those.
#
#   DIST_PLATFORMS  what to build for (linux/amd64 linux/arm64 darwin/arm64)
#   DIST_DIR        where to put it (dist)
set -eu
umask 022
export LC_ALL=C

nfpm_release=v2.48.0

fail() {
	echo "dist: $*" >&2
	exit 1
}

version=${1-}
case $version in
'' | *[!A-Za-z0-9._+~/-]*) fail "'$version' cannot be a version; use letters, digits and . _ + ~ / -, as in: make dist VERSION=v1.2.3" ;;
esac
command -v go >/dev/null || fail "Go is not on the PATH; install the version that go.mod names"

top=$(CDPATH='' cd "$(dirname "$0")/.." && pwd)
platforms=${DIST_PLATFORMS:-linux/amd64 linux/arm64 darwin/arm64}
mkdir -p "${DIST_DIR:=$top/dist}"
out=$(CDPATH='' cd "$DIST_DIR" && pwd)
cd "$top"
for platform in $platforms; do
	go tool dist list | grep -qxF "$platform" || fail "Go has no platform '$platform'; write DIST_PLATFORMS as in: linux/amd64 darwin/arm64"
done

# Dating every file by the commit makes two builds of it identical.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
PACKAGE_VERSION=$(packaging/package-version.sh "$version" "$SOURCE_DATE_EPOCH")
export SOURCE_DATE_EPOCH PACKAGE_VERSION

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
mkdir "$work/out" "$work/stage"
host=$(go env GOHOSTOS)/$(go env GOHOSTARCH)

build() {
	[ -e "$work/$1/tidemark" ] && return
	echo "Building tidemark $version for $1"
	CGO_ENABLED=0 GOOS=${1%/*} GOARCH=${1#*/} \
		go build -trimpath -buildvcs=false -ldflags "-s -w -X main.release=$version" -o "$work/$1/tidemark" ./cmd/tidemark
}

# stage gathers what the packages of every architecture hold.
stage() {
	nfpm=${TOOLS:-${TIDEMARK_TEST_CACHE:-/var/tmp/tidemark-tools-$(id -u)}}/bin/nfpm-$nfpm_release
	if [ ! -x "$nfpm" ]; then
		echo "Installing $nfpm"
		GOOS='' GOARCH='' GOBIN=$work go install "github.com/goreleaser/nfpm/v2/cmd/nfpm@$nfpm_release" ||
			fail "cannot install nfpm, which makes the packages; check that Go can download modules"
		# Another build must never find half of it.
		mkdir -p "$(dirname "$nfpm")"
		mv "$work/nfpm" "$nfpm.$$"
		mv "$nfpm.$$" "$nfpm"
	fi
	nfpm=$(CDPATH='' cd "$(dirname "$nfpm")" && pwd)/$(basename "$nfpm")

	build "$host"
	cp -R packaging/* LICENSE docs "$work/stage"
	for shell in bash zsh fish; do
		env -i "$work/$host/tidemark" completion $shell >"$work/stage/completion.$shell"
	done
	env -i "$work/$host/tidemark" manual man >"$work/stage/tidemark.1"
	gzip -9n "$work/stage/tidemark.1"
	chmod -R u=rwX,go=rX "$work/stage"
}

case $platforms in *linux/*) stage ;; esac
set --
for platform in $platforms; do
	build "$platform"
	cp "$work/$platform/tidemark" "$work/out/tidemark-${platform%/*}-${platform#*/}"
	[ "${platform%/*}" = linux ] || continue
	cp "$work/$platform/tidemark" "$work/stage/tidemark"
	for format in deb rpm; do
		(cd "$work/stage" && PACKAGE_ARCH=${platform#*/} "$nfpm" package --packager $format --target "$work/out" >/dev/null)
	done
	set -- "$@" "${platform#*/}=$work/$platform/tidemark"
done

if [ $# -gt 0 ]; then
	echo "Building the image"
	GOOS='' GOARCH='' GOWORK=off go build -C packaging/image -buildvcs=false -o "$work/image" . ||
		fail "cannot build the program that makes the image; check that Go can download modules"
	"$work/image" -version "$version" -time "$SOURCE_DATE_EPOCH" -license LICENSE -out "$work/out/tidemark-image.tar" "$@"
fi

cd "$work/out"
if command -v sha256sum >/dev/null; then
	sha256sum tidemark* >SHA256SUMS
else
	shasum -a 256 tidemark* >SHA256SUMS
fi

# Only what an earlier run listed is removed: the directory may hold other things.
if [ -f "$out/SHA256SUMS" ]; then
	sed -n 's|^[0-9a-f]*  \(tidemark[-_][^/]*\)$|\1|p' "$out/SHA256SUMS" | while read -r old; do rm -f "$out/$old"; done
fi
for file in *; do
	mv -f "$file" "$out"
	echo "$out/$file"
done
