version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - depguard
    - errorlint
    - exhaustive
    - forbidigo
    - gocritic
    - misspell
    - nilnesserr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    errcheck:
      exclude-functions:
        # Closing what was only read, and printing for people.
        - (*os.File).Close
        - (*os.Root).Close
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - os.RemoveAll
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    exhaustive:
      default-signifies-exhaustive: true
    forbidigo:
      forbid:
        - pattern: ^(os\.Exit|log\.Fatal.*)$
          msg: only main exits
    misspell:
      ignore-rules: [cancelled, cancelling, neighbours]
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point one way; docs/architecture.md draws the layers.
    depguard:
      rules:
        pure:
          files: ["**/internal/wal/*.go", "**/internal/cut/*.go", "**/retention/decide.go", "!$test"]
          deny:
            - {pkg: os, desc: this code does no I/O}
            - {pkg: net, desc: this code does no I/O}
            - {pkg: context, desc: this code does no I/O}
        store:
          files: ["**/internal/store/*.go", "**/internal/store/{contract,httpstore}/*.go", "**/s3store/*.go", "**/internal/{azure,gcs,sftp}store/*.go", "**/internal/wal/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/tidemark-backup/tidemark/internal/clock
            - github.com/tidemark-backup/tidemark/internal/human
            - github.com/tidemark-backup/tidemark/internal/smallfile
            - github.com/tidemark-backup/tidemark/internal/store
            - github.com/tidemark-backup/tidemark/internal/usage
          deny:
            - {pkg: github.com/tidemark-backup/tidemark, desc: the bottom layer imports nothing above it}
        repo:
          files: ["**/internal/repo/*.go", "**/internal/cut/*.go", "**/internal/pg/*.go", "**/internal/pgconf/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/tidemark-backup/tidemark/internal/pgconf
            - github.com/tidemark-backup/tidemark/internal/smallfile
            - github.com/tidemark-backup/tidemark/internal/store
            - github.com/tidemark-backup/tidemark/internal/wal
          deny:
            - {pkg: github.com/tidemark-backup/tidemark, desc: "this layer imports only pgconf, smallfile, store and wal"}
        reading:
          files: ["**/internal/catalog/*.go", "**/internal/lease/*.go", "**/internal/shipnow/*.go", "**/internal/citus/*.go", "**/internal/lineage/*.go", "**/internal/capture/*.go", "**/internal/plan/*.go", "!$test"]
          deny:
            - {pkg: github.com/tidemark-backup/tidemark/archive, desc: a higher layer}
            - {pkg: github.com/tidemark-backup/tidemark/basebackup, desc: a higher layer}
        writing:
          files:
            - "**/archive/*.go"
            - "**/basebackup/*.go"
            - "**/internal/catalog/*.go"
            - "**/internal/lease/*.go"
            - "**/internal/shipnow/*.go"
            - "**/internal/citus/*.go"
            - "**/internal/lineage/*.go"
            - "**/internal/capture/*.go"
            - "**/internal/plan/*.go"
            - "!$test"
          deny:
            - {pkg: github.com/tidemark-backup/tidemark/restore, desc: a higher layer}
            - {pkg: github.com/tidemark-backup/tidemark/retention, desc: a higher layer}
        recovering:
          files: [$all, "!**/cmd/**", "!**/integration/**", "!**/fork/*.go", "!${config-path}/*.go", "!**/internal/{carryback,console,demo,drill,failover,lifecycle,undo}/*.go", "!$test"]
          deny:
            - {pkg: github.com/tidemark-backup/tidemark/internal/recovery, desc: a higher layer}
            - {pkg: github.com/tidemark-backup/tidemark/internal/agent, desc: a higher layer}
            - {pkg: github.com/tidemark-backup/tidemark/internal/lifecycle, desc: a higher layer}
        stores:
          files: [$all, "!**/internal/access/*.go", "!**/integration/**", "!$test"]
          deny:
            - {pkg: github.com/tidemark-backup/tidemark/s3store, desc: a store is chosen by its URL scheme}
            - {pkg: github.com/tidemark-backup/tidemark/internal/azurestore, desc: a store is chosen by its URL scheme}
            - {pkg: github.com/tidemark-backup/tidemark/internal/gcsstore, desc: a store is chosen by its URL scheme}
            - {pkg: github.com/tidemark-backup/tidemark/internal/sftpstore, desc: a store is chosen by its URL scheme}
        commands:
          files: [$all, "!**/cmd/**", "!**/internal/{console,manual}/*.go", "!**/integration/**", "!$test"]
          deny:
            - {pkg: github.com/tidemark-backup/tidemark$, desc: only commands and the console use the library}
            - {pkg: github.com/urfave/cli, desc: only commands read flags}
  exclusions:
    rules:
      - path: (cmd/tidemark/main|main_test)\.go
        linters: [forbidigo]
      # Tests end their processes themselves, and pass constants freely.
      - path: (_test\.go|^integration/)
        linters: [noctx, unparam]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/tidemark-backup]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
