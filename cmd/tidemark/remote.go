package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func remoteCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:   recovery.RemoteCommand,
		Usage:  "rebuild a node at the orders of a recovery on another host",
		Hidden: true,
		Action: func(c *cli.Context) error {
			return recovery.Serve(c.Context, os.Stdin, e.stdout, program(), lentOpener(e.log))
		},
	}
}

// lentOpener returns a function that opens a repository which another process has lent.
func lentOpener(log *slog.Logger) func(context.Context, []byte) (*repo.Repo, error) {
	return func(ctx context.Context, lent []byte) (*repo.Repo, error) {
		a, _, err := access.Borrow(lent, log)
		if err != nil {
			return nil, err
		}
		f, err := a.Formation(ctx)
		return f.Repo, err
	}
}
