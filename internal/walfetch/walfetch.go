// Package walfetch serves a restore_command: it works out which server is asking, and from
// which copy of the repository to take the file.
package walfetch

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// Options say which file to fetch.
type Options struct {
	// Name is that of a segment or a history file, and Path is where it goes.
	Name string
	Path string
	// Standby reports any failure as archive.ErrAbsent, so that the server tries again.
	Standby bool

	// placesTablespaces gives each new tablespace a directory of the standby's own.
	placesTablespaces bool
}

// ForOwnStandby fetches a file for a standby that a restore has made, by the access that the
// restore left in a file. A relative path to that is within the data directory.
func ForOwnStandby(ctx context.Context, file string, o Options, log *slog.Logger) error {
	if !filepath.IsAbs(file) {
		pgdata, _ := destination(o.Path)
		file = filepath.Join(pgdata, file)
	}
	data, err := smallfile.Read(file, smallfile.Note)
	if err != nil {
		return err
	}
	a, node, err := access.Borrow(data, log)
	if err != nil {
		return err
	}
	o.placesTablespaces = true
	return Fetch(ctx, a, node, o)
}

// Fetch fetches one file of a node's archive. The error is archive.ErrAbsent if there is none.
func Fetch(ctx context.Context, a *access.Access, node repo.NodeName, o Options) error {
	pgdata, byServer := destination(o.Path)
	fetcher := archive.Fetcher{Standby: o.Standby && byServer, Single: !byServer}
	if byServer && o.placesTablespaces {
		fetcher.Tablespace = func(oid wal.OID) error { return restore.PlaceTablespace(pgdata, oid) }
	}
	if fetcher.Standby {
		// While a standby waits for the store, it does not turn to its primary.
		a = a.Impatient()
	}
	fetchFrom := func(open func(context.Context) (repo.Formation, error)) error {
		fetcher.Open = func(ctx context.Context) (repo.System, error) {
			f, err := open(ctx)
			if err != nil {
				return repo.System{}, err
			}
			return servedSystem(ctx, f.Node(node), pgdata)
		}
		return fetcher.Fetch(ctx, o.Name, o.Path)
	}
	// A mirror is asked only when it must be, since one that is down costs seconds.
	// It lags, so what it lacks is not proven absent.
	err := fetchFrom(a.OpenFirst)
	if err != nil && !errors.Is(err, archive.ErrAbsent) && a.HasMirrors() {
		if again := fetchFrom(a.Formation); !errors.Is(again, archive.ErrAbsent) {
			err = again
		}
	}
	if err != nil && fetcher.Standby && !errors.Is(err, archive.ErrAbsent) {
		a.Config().Log.Warn("tidemark cannot fetch "+o.Name, "reason", err)
		return archive.ErrAbsent
	}
	return err
}

// destination returns the data directory that a file is fetched for, and whether
// its server is the caller. A server runs its commands in the data directory, and
// names a path within that. pg_rewind runs anywhere, and names the whole path.
func destination(path string) (pgdata string, byServer bool) {
	pgdata = "."
	// A trial by hand, to any other path, goes as it would for the server.
	byServer = true
	if dir := filepath.Dir(path); filepath.Base(dir) == "pg_wal" {
		pgdata = filepath.Dir(dir)
		byServer = strings.HasPrefix(path, "pg_wal/")
	}
	if absolute, err := filepath.Abs(pgdata); err == nil {
		pgdata = absolute
	}
	return pgdata, byServer
}

// servedSystem returns the system whose WAL is wanted: that of the data directory, or
// without one the node's newest.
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
