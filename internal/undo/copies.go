package undo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/partial"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file makes two copies of each part: from just before its commit, and from just after.
// They differ by that transaction and by nothing else.

// scratch is a copy with a session in it.
type scratch struct {
	*restore.Scratch
	*session
	// tables are those that the transaction touched, as far as the copy has them.
	tables map[wal.OID]*table
}

// copies are those of one part.
type copies struct {
	*part
	// after is nil if the transaction dropped the database.
	before, after *scratch
	// touched are the relations that the transaction wrote rows to, dropped, rewrote or took a column from.
	touched []wal.OID
	// linked is set once the part's links are in both copies.
	linked bool
}

// makeCopies reads what the parts wrote, and makes their copies.
func (u *undo) makeCopies(ctx context.Context, parts []*part) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for _, p := range parts {
		c := &copies{part: p}
		u.copies = append(u.copies, c)
		g.Go(func() error {
			if err := p.readWrites(ctx, filepath.Join(u.work.path, string(p.node.Name)+".links")); err != nil || p.database == 0 {
				return err
			}
			first := p.commits[0].lsn
			after := recovery.ScratchOrder{Name: "after", Before: p.position(first + 1), Exact: true}
			for _, later := range p.commits[1:] {
				after.Commit = append(after.Commit, later.XID)
			}
			return u.build(ctx, c, c.choose, recovery.ScratchOrder{Name: "before", Before: p.position(first), Exact: true}, after)
		})
	}
	err := g.Wait()
	u.copies = slices.DeleteFunc(u.copies, func(c *copies) bool { return c.before == nil })
	return err
}

// build carries out the orders for a part's copies, and connects to them.
func (u *undo) build(ctx context.Context, c *copies, choose recovery.ChooseParts, orders ...recovery.ScratchOrder) error {
	options := recovery.Options{Dir: u.work.path, Name: "undo", PGBin: u.PGBin, OSUser: u.OSUser, Jobs: u.Jobs}
	made, err := u.runner.Scratch(ctx, u.formation, options, orders, choose)
	if err != nil {
		return err
	}
	c.before = &scratch{Scratch: made[0]}
	if len(made) > 1 {
		c.after = &scratch{Scratch: made[1]}
	}
	for _, s := range c.all() {
		config, err := pgconn.ParseConfig(s.DSN + "&sslmode=disable&target_session_attrs=any")
		if err != nil {
			return err
		}
		if s.session, err = connect(ctx, config, pg.Settings{"session_preload_libraries": "", "local_preload_libraries": "", "lock_timeout": "0"}); err != nil {
			return err
		}
		if s.tables, err = readTables(ctx, s.session, c.touched); err != nil {
			return err
		}
	}
	return nil
}

func (c *copies) all() []*scratch {
	return slices.DeleteFunc([]*scratch{c.before, c.after}, func(s *scratch) bool { return s == nil })
}

// choose returns what the two copies need. The later one has only the tables that survive, in their new files.
func (c *copies) choose(tracker *schema.Tracker) ([]*plan.Partial, int, error) {
	databases := tracker.Databases()
	at := slices.IndexFunc(databases, func(d *schema.Database) bool { return d.OID == c.database })
	if at < 0 {
		return nil, 0, errors.New("the transaction made a database, and lost nothing")
	}
	d := databases[at]
	endangered := tracker.Endangered(c.xids())[d.OID]
	var written []wal.OID
	for oid, r := range d.Relations {
		if slices.ContainsFunc(r.Files, func(file wal.OID) bool { return c.files[file] != nil }) {
			written = append(written, oid)
		}
	}
	c.touched = slices.Concat(endangered, written)
	if slices.Contains(written, largeObjectOwners) {
		c.touched = append(c.touched, wal.LargeObjectCatalog)
	}
	before := partial.ToRead(d, c.touched, false)
	for _, oid := range endangered {
		if r := d.Relations[oid]; r != nil && len(r.Files) > 1 && oid >= wal.FirstUserOID {
			r.Files = r.Files[1:]
			written = append(written, oid)
		}
	}
	return []*plan.Partial{before, partial.ToRead(d, written, false)}, len(d.Relations), nil
}

// chooseDatabase is choose for the drop of a database, of which one copy has all.
func (c *copies) chooseDatabase(name string) recovery.ChooseParts {
	return func(tracker *schema.Tracker) ([]*plan.Partial, int, error) {
		for _, d := range tracker.Databases() {
			if d.Name == name {
				c.touched = slices.Collect(maps.Keys(d.Relations))
				return []*plan.Partial{partial.ToRead(d, nil, true)}, len(d.Relations), nil
			}
		}
		return nil, 0, fmt.Errorf("the archive has no database %q from before its drop", name)
	}
}

// link gives both copies the table "links". In the later one, each link leads to the last
// version that the transaction made of its row, and the table "xids" has the part's numbers.
func (c *copies) link(ctx context.Context) error {
	if c.linked {
		return nil
	}
	c.linked = true
	g, loading := errgroup.WithContext(ctx)
	for _, s := range c.all() {
		g.Go(func() error { return s.loadLinks(loading, c.links, len(c.files) > 1) })
	}
	if err := g.Wait(); err != nil {
		return err
	}
	if err := c.after.define(ctx, "CREATE TEMP TABLE xids (xid xid)", "CREATE TEMP TABLE earlier (tid tid, image text[])"); err != nil {
		return err
	}
	if _, err := c.after.conn.Exec(ctx, "INSERT INTO xids SELECT unnest($1::oid[])::text::xid", c.xids()); err != nil {
		return err
	}
	// Each round doubles the length of chain that a link spans.
	for {
		moved, err := c.after.change(ctx, "UPDATE links a SET next = b.next FROM links b WHERE b.file = a.file AND b.tid = a.next AND b.next IS NOT NULL")
		if moved == 0 || err != nil {
			return errors.Join(err, c.after.exec(ctx, "ANALYZE xids"))
		}
	}
}

func (s *scratch) loadLinks(ctx context.Context, path string, manyFiles bool) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := s.define(ctx, "CREATE TEMP TABLE links (file oid, tid tid, next tid)"); err != nil {
		return err
	}
	if _, err := s.conn.PgConn().CopyFrom(ctx, file, "COPY links FROM STDIN"); err != nil {
		return explain(ctx, err)
	}
	if manyFiles {
		return s.define(ctx, "CREATE INDEX ON links (file)", "ANALYZE links")
	}
	return s.exec(ctx, "ANALYZE links")
}

// define runs statements that make temporary tables or indexes. No event trigger fires, and
// afterwards they are all as they were, for pg_dump to see.
func (s *scratch) define(ctx context.Context, statements ...string) error {
	toggles, err := query[toggle](ctx, s.session, eventTogglesQuery)
	if err != nil {
		return err
	}
	for _, t := range toggles {
		statements = slices.Concat([]string{t.Switch}, statements, []string{t.Back})
	}
	return s.exec(ctx, statements...)
}

// ignoreIndexes keeps the planner from the indexes with expressions, whose functions may not work here.
// pg_dump would then leave those out, so it comes after the definitions are read.
func (u *undo) ignoreIndexes(ctx context.Context) error {
	for _, c := range u.copies {
		for _, s := range c.all() {
			if err := s.exec(ctx, "UPDATE pg_index SET indisvalid = false WHERE indrelid >= 16384 AND (indexprs IS NOT NULL OR indpred IS NOT NULL)"); err != nil {
				return err
			}
		}
	}
	return nil
}

// remove deletes the copies.
func (c *copies) remove(ctx context.Context) (err error) {
	for _, s := range c.all() {
		if s.session != nil {
			s.close()
		}
		err = errors.Join(err, s.Remove(ctx))
	}
	return err
}
