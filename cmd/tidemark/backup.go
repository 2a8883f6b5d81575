package main

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func backupCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "backup",
		Usage: "take one base backup now",
		Description: `Reads and stores only the pages that changed, and restores in one pass all the same. It
works while the agent runs; without one, it ships the backup's WAL itself.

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
		toggle("read-all", "read every page, and not only those that the WAL says have changed"),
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

// backupOptions reads the options that agent and backup share.
func (v *values) backupOptions() tidemark.BackupOptions {
	v.compression()
	return tidemark.BackupOptions{
		Node:        v.node(),
		Source:      v.String("source"),
		Compression: v.String("compression"),
		Copy:        v.String("copy"),
		Jobs:        v.number("jobs", 256),
		MaxRate:     v.size("max-rate"),
		ReadAll:     v.Bool("read-all"),
	}
}

func runBackup(e *env, v *values) error {
	o := v.backupOptions()
	o.Full = v.Bool("full")
	o.Keep = v.duration("keep", time.Second)
	config := e.config(v)
	config.Create = true
	config.Log = slog.New(plainHandler{out: e.display, least: slog.LevelWarn})
	if v.err != nil {
		return v.err
	}
	r, err := tidemark.Open(v.Context.Context, config)
	if err != nil {
		return err
	}
	b, err := r.Backup(v.Context.Context, o)
	if b == nil {
		return err
	}
	document := struct {
		Node repo.NodeName `json:"node"`
		*tidemark.Backup
	}{o.Node, b}
	return cmp.Or(show(e, document, func(w io.Writer) {
		fmt.Fprintf(w, "Backup %s of node %s is stored: %s in %d files, for %s more in the repository.\nIt read %s, and recovers to %s and later.\n",
			b.ID, o.Node, progress.Bytes(b.Size), b.Files, progress.Bytes(b.Stored), progress.Bytes(b.Read), plan.Stamp(b.Finished))
	}), err)
}
