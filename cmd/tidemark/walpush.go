package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func walPushCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:      "wal-push",
		Usage:     "store one WAL file, as archive_command",
		ArgsUsage: "PATH",
		Description: `It succeeds only once the file is durable, and stores the segments that wait behind it
at the same time. Run the agent with --no-slot, for backups and expiry.

Example:
  archive_command = 'tidemark wal-push --config /etc/tidemark/tidemark.yaml %p'`,
		Flags:  append(append(repoFlags(), nodeFlag("the node's `NAME`"), compressionFlag(), jobsFlag()), writerFlags()...),
		Action: func(c *cli.Context) error { return runWALPush(e, &values{Context: c}) },
	}
}

func runWALPush(e *env, v *values) error {
	a := e.access(v)
	formation := v.formation()
	node := v.node()
	p := archive.Pusher{Compression: v.compression(), Jobs: v.number("jobs", 256), Log: e.log}
	if v.err != nil {
		return v.err
	}
	first := a.First()
	if insideServer(first.Dir, v.Args().First()) {
		return usage.Errorf("--repo: %s is inside the data directory, where the server runs its commands; write the repository's whole path", first.Dir)
	}
	p.Place = fmt.Sprint(first.Service, " ", first.Name, " ", formation, " ", node)
	p.Open = func(ctx context.Context) (repo.Node, error) {
		open, err := a.Writer(ctx)
		if err != nil {
			return repo.Node{}, err
		}
		r, err := open(ctx, false)
		if err == nil || errors.Is(err, repo.ErrNoRepository) {
			r, err = open(ctx, true)
		}
		return r.Formation(formation).Node(node), err
	}
	if err := p.Push(v.Context.Context, v.Args().First()); err != nil {
		return err
	}
	document := struct {
		File string `json:"file"`
	}{v.Args().First()}
	return show(e, document, func(io.Writer) {})
}

// insideServer reports whether a directory is in the data directory that a WAL
// file belongs to, as a relative --repo is.
func insideServer(dir, walFile string) bool {
	path, err := filepath.Abs(walFile)
	walDir := filepath.Dir(path)
	return err == nil && filepath.Base(walDir) == "pg_wal" && strings.HasPrefix(dir+"/", filepath.Dir(walDir)+"/")
}
