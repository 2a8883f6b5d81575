package basebackup

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/capture"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Abilities says why a backup could not capture the configuration, and why it
// could not read the files directly. Either is nil if it could.
func Abilities(ctx context.Context, conn *pg.Conn) (configuration, direct error) {
	captured, configuration := capture.Configuration(ctx, conn.Host, conn.System)
	if configuration == nil {
		configuration = captured.Partial
	}
	d, direct := (&job{conn: conn}).openDirect(ctx)
	if direct == nil {
		d.db.Close()
	}
	return configuration, direct
}

// Rehearse looks over the data directory as a backup would, as far as this process or the role can. It
// returns the warnings that a backup would give, and the error that would stop one.
func Rehearse(ctx context.Context, conn *pg.Conn) (warnings []string, err error) {
	j := &job{conn: conn}
	d, errDirect := j.openDirect(ctx)
	if errDirect != nil {
		return nil, rehearseThroughServer(ctx, conn)
	}
	defer d.db.Close()
	l := lister{version: conn.Version, unreadable: skipUnreadable, noteLacking: j.noteLacking}
	if err := l.walk(d.dir, ""); err != nil {
		return nil, err
	}
	for _, e := range l.entries {
		if e.dir {
			continue
		}
		file, err := os.Open(filepath.Join(d.dir, string(e.name)))
		switch {
		case err == nil:
			_ = file.Close()
		case skipUnreadable.skips(string(e.name), err):
			j.noteLacking(string(e.name), "cannot be read")
		case !os.IsNotExist(err):
			return nil, err
		}
	}
	// Root reads what the server cannot, and the agent may not run as root.
	if os.Geteuid() == 0 {
		if err := rehearseThroughServer(ctx, conn); err != nil {
			j.warnf("%v", err)
		}
	}
	return append(l.warnings, j.sourceInfo.Warnings...), nil
}

// rehearseThroughServer has the server try to open the files in its data directory that are not its own data,
// and returns the error for one that it may not read. Only a superuser can ask for that.
func rehearseThroughServer(ctx context.Context, conn *pg.Conn) error {
	const most = 1000
	db, err := conn.Host.SQL(ctx, "")
	if err != nil {
		return nil //nolint:nilerr // a role may be allowed to replicate and nothing else
	}
	defer db.Close()
	if row, err := db.Row(ctx, `SHOW is_superuser`); err != nil || row[0] != "on" {
		return nil //nolint:nilerr // a role need not be a superuser
	}
	queue := []repo.Path{"."}
	for opened := 0; len(queue) > 0 && opened < most; queue = queue[1:] {
		rows, err := db.Query(ctx, `SELECT path, (pg_stat_file(path, true)).isdir FROM (SELECT $1 || '/' || pg_ls_dir($1) AS path) entries`, string(queue[0]))
		for _, row := range rows {
			name := strings.TrimPrefix(row[0], "./")
			switch {
			case err != nil, holdsData(name), name == "pg_wal", slices.Contains(emptiedDirs, name), strings.HasPrefix(name, ".s.PGSQL."), row[1] == "":
			case row[1] == "t":
				queue = append(queue, repo.Path(row[0]))
			default:
				opened++
				_, err = db.Query(ctx, `SELECT length(pg_read_binary_file($1, 0, 0, true))`, row[0])
			}
		}
		if deniedFile(err) {
			return err
		}
	}
	return nil
}
