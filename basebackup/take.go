package basebackup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// Take makes a backup. Something must be shipping the node's WAL meanwhile:
// the backup is recorded only once the WAL that it needs is stored.
func Take(ctx context.Context, o Options) (repo.Backup, error) {
	b, err := take(ctx, o, failOnUnreadable)
	if errors.Is(err, errSpreadOver) {
		o.Log.Info("hurrying the backup's checkpoint", "after", o.Spread.Round(time.Millisecond))
		o.Spread = 0
		b, err = take(ctx, o, failOnUnreadable)
	}
	// Any further attempt follows a checkpoint closely, and finds little to write.
	o.Spread = 0
	if errors.Is(err, fs.ErrPermission) && !errors.Is(err, store.ErrDenied) && cmp.Or(o.Method, Auto) == Auto {
		o.Log.Warn("cannot read every file directly, so the server sends them", "error", err)
		o.Method = Protocol
		b, err = take(ctx, o, failOnUnreadable)
		if deniedFile(err) {
			o.Log.Warn("the server cannot read every file either, so those that hold no data are left out", "error", err)
			o.Method = Direct
			b, err = take(ctx, o, skipUnreadable)
		}
	}
	if deniedFile(err) {
		err = fmt.Errorf("%w; move that out of the data directory, or let the server's user read it", err)
	}
	return b, err
}

// IsStored reports whether an error of Take only tells of wrong pages, in a backup that is stored.
func IsStored(err error) bool {
	_, corrupt := errors.AsType[*CorruptError](err)
	_, missed := errors.AsType[*MissedError](err)
	return corrupt || missed
}

// errSpreadOver means that a spread checkpoint has had its time. Asking for a fast one ends it.
var errSpreadOver = errors.New("the checkpoint is taking longer than it may")

// awaitCheckpoint calls start, which waits for the backup's checkpoint, for as long as Spread allows.
func (j *job) awaitCheckpoint(ctx context.Context, start func(context.Context) error) error {
	if j.Spread == 0 {
		return start(ctx)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, j.Spread, errSpreadOver)
	defer cancel()
	if err := start(ctx); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// fileRoutines are the server's functions that open a file or a directory for a client.
var fileRoutines = []string{"sendFile", "sendDir", "ReadDirExtended", "read_binary_file", "pg_ls_dir", "pg_stat_file"}

// deniedFile reports whether this process or the server may not read a file in the data directory.
func deniedFile(err error) bool {
	var server *pgconn.PgError
	if errors.As(err, &server) {
		return server.Code == "42501" && slices.Contains(fileRoutines, server.Routine)
	}
	return errors.Is(err, fs.ErrPermission) && !errors.Is(err, store.ErrDenied)
}

// onUnreadable says what a direct copy does about a file that it may not read, and
// that holds none of PostgreSQL's data.
type onUnreadable int

const (
	failOnUnreadable onUnreadable = iota
	skipUnreadable
)
