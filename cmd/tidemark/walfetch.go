package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/walfetch"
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
		Flags: append(repoFlags(), nodeFlag("the node's `NAME`"),
			&cli.BoolFlag{Name: "standby", DisableDefaultText: true, Usage: "for a standby: exit 1 when the store fails too, so that it tries again and does not stop"},
			&cli.StringFlag{Name: "access", Hidden: true, Usage: "take the options from the `FILE` that restore --standby wrote"}),
		Action: func(c *cli.Context) error { return runWALFetch(e, &values{Context: c}) },
	}
}

func runWALFetch(e *env, v *values) error {
	o := walfetch.Options{Name: v.Args().Get(0), Path: v.Args().Get(1), Standby: v.Bool("standby")}
	if file := v.String("access"); file != "" {
		return walfetch.ForOwnStandby(v.Context.Context, file, o, e.log)
	}
	a := e.access(v)
	node := v.node()
	if v.err != nil {
		return v.err
	}
	return walfetch.Fetch(v.Context.Context, a, node, o)
}
