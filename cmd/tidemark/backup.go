package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/agent"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
)

func backupCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "backup",
		Usage: "take one base backup now",
		Description: `Stores only the pages that changed, and restores in one pass all the same. It works
while the agent runs; without one, it ships the backup's WAL itself.

Example:
  tidemark backup --repo s3://backups/shop --source "host=/var/run/postgresql" --keep 90d`,
		Flags: slices.Concat(repoFlags(), backupFlags(), []cli.Flag{
			toggle("full", "store every page, sharing nothing with earlier backups"),
			text("keep", "", "keep this backup for a `TIME`, whatever the retention"),
		}),
		Action: func(c *cli.Context) error { return runBackup(e, &values{Context: c}) },
	}
}

func backupFlags() []cli.Flag {
	return append(writerFlags(),
		nodeFlag("the node's `NAME`"), sourceFlag(), jobsFlag(), compressionFlag(),
		text("copy", "auto", "the `WAY` to read the server's files: direct, protocol, or auto for direct where possible"),
		text("max-rate", "", "read at most this `SIZE` a second for a backup"),
	)
}

func compressionFlag() cli.Flag {
	return text("compression", "lz4", "the `METHOD`: lz4 for speed, or zstd for size")
}

func (v *values) compression() repo.Compression {
	c, err := repo.ParseCompression(v.String("compression"))
	v.fail("compression", err)
	return c
}

// agentOptions reads the options that agent and backup share, and ends the reading.
func agentOptions(v *values, log *slog.Logger) (agent.Options, error) {
	a := v.access()
	o := agent.Options{Formation: v.formation(), Node: v.node(), Log: log}
	o.Backup = basebackup.Options{Jobs: v.number("jobs", 256), MaxRate: v.size("max-rate"), Method: basebackup.Method(v.String("copy"))}
	if !slices.Contains([]basebackup.Method{basebackup.Auto, basebackup.Direct, basebackup.Protocol}, o.Backup.Method) {
		v.fail("copy", errors.New("it is auto, direct or protocol"))
	}
	o.Backup.Compression = v.compression()
	if v.err != nil {
		return o, v.err
	}
	var err error
	if o.Backup.Source, err = pg.ParseSource(v.String("source")); err != nil {
		return o, usageError{err}
	}
	if o.Mirrors, err = a.mirrorStores(v.Context.Context); err != nil {
		log.Error("a mirror is left out until this is started again", "error", err)
	}
	o.Open, err = a.writer(v.Context.Context, log)
	return o, err
}

func runBackup(e *env, v *values) error {
	keep := v.duration("keep", time.Second)
	o, err := agentOptions(v, slog.New(plainHandler{out: e.display, least: slog.LevelWarn}))
	if err != nil {
		return err
	}
	o.Backup.Full = v.Bool("full")
	o.Backup.Keep = keep
	o.Backup.Progress = e.display.Update
	o.ShipInterval = time.Minute
	o.Lease = lease.Options{Command: lease.StandIn, TTL: lease.DefaultTTL, Renew: lease.DefaultRenew}

	b, err := agent.Backup(v.Context.Context, o)
	var corrupt *basebackup.CorruptError
	if err != nil && !errors.As(err, &corrupt) {
		return err
	}
	document := struct {
		Node repo.NodeName `json:"node"`
		status.Backup
	}{o.Node, status.DescribeBackup(b, true)}
	return cmp.Or(show(e, document, func(w io.Writer) {
		fmt.Fprintf(w, "Backup %s of node %s is stored: %s in %d files, for %s more in the repository.\nIt recovers to %s and later.\n",
			b.ID, o.Node, progress.Bytes(b.Size), b.Files, progress.Bytes(b.Stored), plan.Stamp(b.Finished))
	}), err)
}
