package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func walFetchCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:      "wal-fetch",
		Usage:     "fetch one WAL file, as restore_command",
		ArgsUsage: "NAME PATH",
		Description: `Exits 1 only when the file is proven absent, and above 125 for any other failure, so
that PostgreSQL never takes an error for the end of the archive.

Example:
  restore_command = 'tidemark wal-fetch --config /etc/tidemark/tidemark.yaml %f %p'`,
		Flags: append(repoFlags(), nodeFlag("the node's `NAME`")),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			// A mirror is asked only when it must be, since one that is down costs seconds.
			err := fetch(v, e.openFirst)
			if err != nil && v.err == nil && !errors.Is(err, archive.ErrAbsent) && len(v.StringSlice("mirror")) > 0 {
				// A mirror lags, so what it lacks is not proven absent.
				if again := fetch(v, e.openFormation); !errors.Is(again, archive.ErrAbsent) {
					return again
				}
			}
			return err
		},
	}
}

func fetch(v *values, open func(*values) (repo.Formation, error)) error {
	ctx, name := v.Context.Context, v.node()
	f, err := open(v)
	if err != nil {
		return err
	}
	system, err := servedSystem(ctx, f.Node(name))
	if err != nil {
		return err
	}
	return archive.Fetch(ctx, system, v.Args().Get(0), v.Args().Get(1))
}

// servedSystem is that of the data directory, in which PostgreSQL runs its
// commands. Run from anywhere else, it is the node's newest.
func servedSystem(ctx context.Context, node repo.Node) (repo.System, error) {
	if id, err := pg.ReadSystemID("."); err == nil {
		return node.System(id), nil
	}
	head, err := catalog.ReadHead(ctx, node)
	if err == nil && head.System == 0 {
		err = fmt.Errorf("formation %q has no archive of a node %q; check --formation and --node", node.Formation.Name, node.Name)
	}
	return node.System(head.System), err
}
