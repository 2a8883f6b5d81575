package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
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

// standbyAccess is all that a standby's wal-fetch needs.
type standbyAccess struct {
	lentAccess
	Formation repo.FormationName
	Node      repo.NodeName
}

func (a access) forStandby(formation repo.FormationName, node repo.NodeName) []byte {
	data, _ := json.MarshalIndent(standbyAccess{a.lent(), formation, node}, "", "  ") // it is all strings and numbers
	return data
}

// standbyAccess takes a relative --access to be in the data directory.
func (v *values) standbyAccess(pgdata string) (standbyAccess, error) {
	if v.String("access") == "" {
		return standbyAccess{lentAccess{Access: v.access()}, v.formation(), v.node()}, v.err
	}
	var s standbyAccess
	file := v.String("access")
	if !filepath.IsAbs(file) {
		file = filepath.Join(pgdata, file)
	}
	data, err := smallfile.Read(file, smallfile.Note)
	if err == nil {
		err = json.Unmarshal(data, &s)
	}
	s.Access = s.borrowed()
	return s, err
}

func runWALFetch(e *env, v *values) error {
	ctx := v.Context.Context
	pgdata, byServer := destination(v.Args().Get(1))
	s, err := v.standbyAccess(pgdata)
	if err != nil {
		return err
	}
	fetcher := archive.Fetcher{Standby: v.Bool("standby") && byServer, Single: !byServer}
	if byServer && v.String("access") != "" {
		fetcher.Tablespace = func(oid wal.OID) error { return restore.PlaceTablespace(pgdata, oid) }
	}
	if fetcher.Standby { // it has its primary to turn to
		s.Access.Patience = min(s.Access.Patience, mirrorPatience)
	}
	from := func(open func() (*repo.Repo, error)) error {
		fetcher.Open = func(ctx context.Context) (repo.System, error) {
			r, err := open()
			if err != nil {
				return repo.System{}, err
			}
			return servedSystem(ctx, r.Formation(s.Formation).Node(s.Node), pgdata)
		}
		return fetcher.Fetch(ctx, v.Args().Get(0), v.Args().Get(1))
	}
	// A mirror is asked only when it must be, since one that is down costs seconds.
	// It lags, so what it lacks is not proven absent.
	err = from(func() (*repo.Repo, error) { return s.Access.open(ctx, e.log) })
	if err != nil && !errors.Is(err, archive.ErrAbsent) && len(s.Access.Mirrors) > 0 {
		if again := from(func() (*repo.Repo, error) { return s.Access.reader(ctx, e.log) }); !errors.Is(again, archive.ErrAbsent) {
			err = again
		}
	}
	if err != nil && fetcher.Standby && !errors.Is(err, archive.ErrAbsent) {
		e.log.Warn("tidemark cannot fetch "+v.Args().Get(0), "reason", err)
		return archive.ErrAbsent
	}
	return err
}

// destination returns the data directory that a file is fetched for, and whether
// its server is the caller. A server runs its commands in the data directory, and
// names a path within that. pg_rewind runs anywhere, and names the whole path.
func destination(path string) (pgdata string, byServer bool) {
	pgdata = "."
	byServer = true // a trial elsewhere goes as it would for the server
	if dir := filepath.Dir(path); filepath.Base(dir) == "pg_wal" {
		pgdata = filepath.Dir(dir)
		byServer = strings.HasPrefix(path, "pg_wal/")
	}
	if absolute, err := filepath.Abs(pgdata); err == nil {
		pgdata = absolute
	}
	return pgdata, byServer
}

// servedSystem is that of the data directory, or without one the node's newest.
func servedSystem(ctx context.Context, node repo.Node, pgdata string) (repo.System, error) {
	if id, err := pg.ReadSystemID(pgdata); err == nil {
		return node.System(id), nil
	}
	head, err := catalog.ReadHead(ctx, node)
	if err == nil && head.System == 0 {
		err = fmt.Errorf("formation %q has no archive of a node %q; check --formation and --node", node.Formation.Name, node.Name)
	}
	return node.System(head.System), err
}
