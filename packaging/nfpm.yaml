# Sources are relative to the directory that dist.sh stages.
name: tidemark
arch: ${PACKAGE_ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
release: "1"
section: database
priority: optional
maintainer: The Tidemark authors
license: Apache-2.0
description: |-
  Backup, WAL archiving and point-in-time recovery for PostgreSQL
  An agent beside each server sends base backups and all WAL to S3 or a
  directory. From there Tidemark rebuilds one server, or every node of a
  Citus cluster, as of any moment in the retention window.

contents:
  - {src: tidemark, dst: /usr/bin/tidemark, file_info: {mode: 0755}}
  - {src: tidemark-agent@.service, dst: /usr/lib/systemd/system/tidemark-agent@.service}
  - {dst: /etc/tidemark, type: dir, file_info: {mode: 0755}}
  - {src: tidemark.yaml, dst: /etc/tidemark/tidemark.yaml, type: config|noreplace}
  - {src: tidemark.1.gz, dst: /usr/share/man/man1/tidemark.1.gz}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/tidemark}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/tidemark.fish}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_tidemark, packager: deb}
  - {src: completion.zsh, dst: /usr/share/zsh/site-functions/_tidemark, packager: rpm}
  - {dst: /usr/share/doc/tidemark, type: dir, file_info: {mode: 0755}}
  - {src: docs/*.md, dst: /usr/share/doc/tidemark/}
  - {src: LICENSE, dst: /usr/share/doc/tidemark/copyright, packager: deb}
  - {dst: /usr/share/licenses/tidemark, type: dir, file_info: {mode: 0755}, packager: rpm}
  - {src: LICENSE, dst: /usr/share/licenses/tidemark/LICENSE, type: license, packager: rpm}

scripts:
  postinstall: postinstall.sh
  preremove: preremove.sh

# The server is only suggested: its version is the user's choice, and many
# commands need none.
overrides:
  deb:
    recommends: [ca-certificates]
    suggests: [postgresql, fuse3]
  rpm:
    recommends: [ca-certificates]
    suggests: [postgresql-server, fuse3]

rpm:
  buildhost: localhost
