package undo

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file brings back large objects, which a trigger may have unlinked with their rows.

const (
	largeObjectOwners wal.OID = 2995

	// largeObjectBatch is how many are made at a time.
	largeObjectBatch = 1000
)

// findLargeObjects returns how many the transaction unlinked, and leaves their OIDs in the
// earlier copy's table "unlinked".
func (c *copies) findLargeObjects(ctx context.Context, result *Result) (int64, error) {
	if !slices.Contains(c.touched, wal.LargeObjectCatalog) {
		return 0, nil
	}
	if err := c.before.define(ctx, "CREATE TEMP TABLE remaining (oid oid)", "CREATE TEMP TABLE unlinked (oid oid PRIMARY KEY)"); err != nil {
		return 0, err
	}
	if c.after != nil {
		file, err := queryValue[wal.OID](ctx, c.before.session, "SELECT pg_relation_filenode('pg_largeobject')")
		if err != nil {
			return 0, err
		}
		if written := c.files[file]; written != nil && written.inserted+written.updated > 0 {
			result.notef("the transaction also wrote to large objects, which stay as they are")
		}
		if _, err := pipe(ctx, c.after.session, "SELECT oid FROM pg_largeobject_metadata", c.before.session, "pg_temp.remaining"); err != nil {
			return 0, err
		}
	}
	return c.before.change(ctx, "INSERT INTO pg_temp.unlinked SELECT oid FROM pg_largeobject_metadata EXCEPT TABLE pg_temp.remaining")
}

// largeObjectsQuery returns the statements that make the next few, empty, after the OID in $1. The role in $2 makes them.
var largeObjectsQuery = `SELECT oid, ARRAY['SELECT lo_create(' || oid || ')']
		|| CASE WHEN lomowner::regrole::text <> $2 THEN ARRAY[format('ALTER LARGE OBJECT %s OWNER TO %s', oid, lomowner::regrole)] END
		|| ` + grantsOf("lomacl", "'LARGE OBJECT ' || oid") + `
		|| ARRAY(SELECT format('COMMENT ON LARGE OBJECT %s IS %L', oid, description) FROM pg_description WHERE (objoid, classoid) = (oid, 'pg_largeobject'::regclass::oid))
	FROM pg_temp.unlinked JOIN pg_largeobject_metadata USING (oid) WHERE oid > $1 ORDER BY oid LIMIT ` + fmt.Sprint(largeObjectBatch)

// restoreLargeObjects makes the unlinked ones again, under their old OIDs.
func (c *copies) restoreLargeObjects(ctx context.Context, l *live) error {
	self, err := queryValue[string](ctx, l.session, "SELECT quote_ident(current_user)")
	if err != nil {
		return err
	}
	for after := wal.OID(0); ; {
		batch, err := query[struct {
			OID        wal.OID
			Statements []string
		}](ctx, c.before.session, largeObjectsQuery, after, self)
		if err != nil {
			return err
		}
		if len(batch) == 0 {
			_, err = pipe(ctx, c.before.session, "SELECT * FROM pg_largeobject WHERE loid IN (TABLE pg_temp.unlinked)", l.session, "pg_largeobject")
			return err
		}
		var statements []string
		for _, o := range batch {
			statements = append(statements, o.Statements...)
			after = o.OID
		}
		if err := l.exec(ctx, statements...); err != nil {
			return refusef("a large object cannot be put back: %w", err)
		}
	}
}
