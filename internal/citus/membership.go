// Package citus holds what Tidemark knows of Citus's metadata: how to read a
// source's, and how to point a copy's at the copy.
package citus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// hasCitus is a query for whether the current database has the extension.
const hasCitus = `SELECT FROM pg_extension WHERE extname = 'citus'`

// eachDatabase visits the source's databases that have Citus.
func eachDatabase(ctx context.Context, host pg.Host, visit func(name string, db *pg.SQL) error) error {
	first, err := host.SQL(ctx, "")
	if err != nil {
		return err
	}
	rows, err := first.Query(ctx, `SELECT datname FROM pg_database WHERE datallowconn AND datconnlimit <> -2 AND NOT datistemplate ORDER BY 1`)
	first.Close()
	for _, row := range rows {
		if err == nil {
			err = visitDatabase(ctx, host, row[0], visit)
		}
	}
	return err
}

// visitDatabase connects to a database, and visits it if it has Citus.
func visitDatabase(ctx context.Context, host pg.Host, name string, visit func(name string, db *pg.SQL) error) error {
	db, err := host.SQL(ctx, name)
	if code := pg.Code(err); code == "3D000" || code == "55000" {
		// The database has been dropped or closed since it was listed.
		return nil
	} else if err != nil {
		return fmt.Errorf("%w; on a Citus node the agent's role must be able to connect to every database", err)
	}
	defer db.Close()
	if rows, err := db.Query(ctx, hasCitus); err != nil || len(rows) == 0 {
		return err
	}
	return visit(name, db)
}

// readDatabase reads a database's part of the membership record.
func readDatabase(ctx context.Context, name string, db *pg.SQL) (repo.CitusDatabase, error) {
	row, err := db.Row(ctx, `SELECT g.groupid, d.dattablespace, d.oid,
		pg_relation_filenode('pg_dist_transaction'), pg_relation_filenode('pg_dist_node')
		FROM pg_dist_local_group g, pg_database d WHERE d.datname = current_database()`)
	if err != nil {
		return repo.CitusDatabase{}, err
	}
	members, err := db.Query(ctx, membersQuery)
	number := func(text string) int64 {
		n, parseErr := strconv.ParseInt(text, 10, 64)
		err = errors.Join(err, parseErr)
		return n
	}
	relation := func(file string) wal.Relation {
		return wal.Relation{Tablespace: wal.OID(number(row[1])), Database: wal.OID(number(row[2])), File: wal.OID(number(file))}
	}
	d := repo.CitusDatabase{Name: name, Group: repo.Group(number(row[0])), Transactions: relation(row[3]), NodeTable: relation(row[4])}
	for _, m := range members {
		d.Members = append(d.Members, repo.Member{Group: repo.Group(number(m[0])), Host: m[1], Port: int(number(m[2]))})
	}
	return d, err
}

// Decided returns the transactions that the node has decided to commit and has
// not yet forgotten.
func Decided(ctx context.Context, host pg.Host) ([]wal.GID, error) {
	var gids []wal.GID
	err := eachDatabase(ctx, host, func(_ string, db *pg.SQL) error {
		rows, err := db.Query(ctx, `SELECT gid FROM pg_dist_transaction`)
		for _, row := range rows {
			gids = append(gids, wal.GID(row[0]))
		}
		return err
	})
	return gids, err
}

// currentMoment returns the server's time, and a position before which lies every commit that
// is visible.
func currentMoment(ctx context.Context, host pg.Host) (repo.Moment, error) {
	db, err := host.SQL(ctx, "")
	if err != nil {
		return repo.Moment{}, err
	}
	defer db.Close()
	row, err := db.Row(ctx, `SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::int8,
		CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END`)
	if err != nil {
		return repo.Moment{}, err
	}
	micros, errTime := strconv.ParseInt(row[0], 10, 64)
	lsn, errLSN := wal.ParseLSN(row[1])
	return repo.Moment{Time: time.UnixMicro(micros).UTC(), LSN: lsn}, errors.Join(errTime, errLSN)
}
