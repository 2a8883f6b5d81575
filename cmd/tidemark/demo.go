package main

import (
	"io"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/demo"
)

func demoCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:        "demo",
		Usage:       "fork a throwaway formation, undo a mistake, and get a dropped table back",
		Description: "Needs PostgreSQL's server programs and nothing else, and removes all that it makes.",
		Flags:       serverFlags(),
		Action: func(c *cli.Context) error {
			self, err := os.Executable()
			if err != nil {
				return err
			}
			story := e.stdout
			if e.json {
				story = e.stderr
			}
			counts, err := demo.Run(c.Context, demo.Options{Program: self, PGBin: c.String("pg-bin"), OSUser: c.String("os-user"), Out: story})
			if err != nil {
				return err
			}
			return show(e, counts, func(io.Writer) {})
		},
	}
}
