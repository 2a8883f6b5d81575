VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
PREFIX ?= /usr/local
TOOLS ?= $(or $(TIDEMARK_TEST_CACHE),/var/tmp/tidemark-tools-$(shell id -u))
LINT = $(TOOLS)/bin/golangci-lint

# Tests mostly wait for servers, so more of them than cores run at once.
TEST = AWS_EC2_METADATA_DISABLED=true go test -count=1 -parallel 4

.PHONY: build install dist demo test-unit test test-long test-all test-full test-race soak bench lint servers tools

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X main.release=$(VERSION)' -o bin/tidemark ./cmd/tidemark

# It builds only if it must, since root often has no Go on its PATH.
install: $(if $(wildcard bin/tidemark),,build)
	install -D -m 755 bin/tidemark $(DESTDIR)$(PREFIX)/bin/tidemark

dist:
	packaging/dist.sh '$(VERSION)'

demo: build
	@scripts/install-postgres.sh
	bin/tidemark demo

# Nothing here runs as a service but PostgreSQL.
servers:
	@scripts/install-postgres.sh faketime fuse3

# The tests that need one of these are skipped without it. Debian starts the SSH server.
tools: servers
	@scripts/install-postgres.sh openssh-server chromium zsh fish rpm groff-base pgbackrest
	@scripts/install-versions.sh 14 18
	@scripts/install-stores.sh minio azurite fake-gcs-server
	@scripts/install-containers.sh

test-unit:
	$(TEST) -short $$(go list ./... | grep -v /integration)

# Verbose, so that what could not be tested is said; the rest is filtered out.
test test-all: SHELL = bash
test: SCOPE = -short -timeout 45m
test-all: SCOPE = -timeout 2h
test: servers
test-all: tools
test test-all:
	set -o pipefail; $(TEST) $(SCOPE) -v ./... | grep --line-buffered -Ev '^ *(=== |--- PASS|PASS$$|\? )'

# Of the long scenarios, those that need no Citus and that CI has time for.
LONG = TestA(FirstBackup|LateMirror|Lease|Mirror|gentOnACutOff)|TestCascading|TestCrashPointsOf(Recovery|TheFirstAgent)|TestFailover(From|Is|That)
LONG := $(LONG)|TestFilesOfEverySize|TestFormationUnderLoad|TestFullDisk|TestMainJobOnEveryCloud|TestOutage|TestResetWAL|TestRestoreAfterARestore
LONG := $(LONG)|TestSpellOfMinimalWAL|TestStandby(Follows|OnAnAbandoned)|TestStopWithABacklog|TestSyncCommitOnATimeline|TestVersionedBucket
test-long: tools
	$(TEST) -timeout 25m -run '$(LONG)|TestVersions$$/14' ./integration

test-full: tools
	@scripts/install-postgres.sh patroni etcd-server
	scripts/install-versions.sh 13 14 15 16 17 18
	scripts/install-stores.sh minio seaweedfs ceph
	TIDEMARK_TEST_FULL=1 $(TEST) -timeout 4h -v ./...

test-race: tools
	TIDEMARK_TEST_RACE=1 $(TEST) -race -timeout 2h ./...

soak: tools
	TIDEMARK_TEST_FULL=1 $(TEST) -timeout 4h -v -run TestSoak ./integration

bench:
	@scripts/install-postgres.sh pgbackrest
	AWS_EC2_METADATA_DISABLED=true TIDEMARK_TEST_FULL=1 go test -timeout 6h -run '^$$' -bench . -benchtime 1x -p 1 ./integration/...

lint: $(LINT)
	$(LINT) run ./...
	cd packaging/image && $(LINT) run ./...

$(LINT):
	GOBIN=$(TOOLS)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
