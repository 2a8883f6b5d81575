package undo

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file gives Citus its tables back. A copy does not load Citus, so its catalogs are
// read without its functions.

// distribution is a row of pg_dist_partition.
type distribution struct {
	OID wal.OID
	// Method is h for a table that is hashed, and n for one with a single shard.
	Method    string
	Column    string
	Reference bool
	// Colocation is its group, or zero for a table that is only known to Citus and stays on the coordinator.
	Colocation       int32
	Shards, Replicas int32
	// Implied is set if Citus took the table in by itself, for a foreign key.
	Implied bool
	Schema  string
}

const distributionsQuery = `SELECT logicalrelid::oid, partmethod::text,
		coalesce((SELECT attname::text FROM pg_attribute WHERE attrelid = logicalrelid AND attnum = substring(partkey FROM ':varattno ([0-9]+)')::int2), ''),
		repmodel = 't', colocationid, (SELECT count(*) FROM pg_dist_shard s WHERE s.logicalrelid = p.logicalrelid)::int4,
		coalesce((SELECT replicationfactor FROM pg_dist_colocation c WHERE c.colocationid = p.colocationid), 1), autoconverted,
		(SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = logicalrelid)
	FROM pg_dist_partition p WHERE logicalrelid::oid = ANY ($1)`

// localShards returns all the shards that a copy defines.
func localShards(ctx context.Context, s *session) ([]shard, error) {
	hasCitus, err := queryValue[bool](ctx, s, "SELECT to_regclass('pg_dist_partition') IS NOT NULL")
	if !hasCitus || err != nil {
		return nil, err
	}
	oids, err := queryValues[wal.OID](ctx, s, "SELECT oid FROM pg_class WHERE relkind IN ('r', 'p', 'f') AND relname ~ '_[0-9]+$'")
	if err != nil {
		return nil, err
	}
	return query[shard](ctx, s, shardsQuery, oids)
}

// addDistribution adds the steps that distribute the dropped tables, while they are empty.
func (r *rebuilder) addDistribution() {
	// partners has a table of each group of colocated tables that is distributed again.
	partners := map[int32]string{}
	tables := slices.SortedFunc(maps.Values(r.before.tables), parentsFirst)
	for _, t := range tables {
		if t.distribution == nil || r.survives(address{wal.ClassCatalog, t.OID}) {
			continue
		}
		r.load = append(r.load, step{what: "the distribution of " + t.Name, essential: true, work: func(ctx context.Context) error {
			err := r.distribute(ctx, t, partners[t.distribution.Colocation])
			if err == nil {
				partners[t.distribution.Colocation] = t.Name
			}
			return err
		}})
	}
}

// distribute makes a table what it was to Citus, colocated with the tables that it was colocated with.
func (r *rebuilder) distribute(ctx context.Context, t *table, partner string) error {
	d := t.distribution
	state, err := queryRow[struct {
		Done    bool
		Partner string
	}](ctx, r.on.session, `SELECT EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = $1::text::regclass),
		coalesce((SELECT min(logicalrelid::text) FROM pg_dist_partition WHERE colocationid = $2), '')`, t.Name, d.Colocation)
	// A partition is distributed with its parent, and a table in a distributed schema as it is made.
	if state.Done || err != nil {
		return err
	}
	tenant, err := r.isInDistributedSchema(ctx, t)
	if err != nil {
		return err
	}
	name := pg.QuoteLiteral(t.Name)
	partner = cmp.Or(partner, state.Partner)
	colocation := "colocate_with => " + pg.QuoteLiteral(cmp.Or(partner, "none"))
	switch {
	case tenant:
		return r.on.exec(ctx, "SELECT citus_schema_distribute("+pg.QuoteLiteral(d.Schema)+")")
	case d.Method == "n" && d.Reference:
		return r.on.exec(ctx, "SELECT create_reference_table("+name+")")
	case d.Method == "n" && d.Colocation == 0 && d.Implied:
		return nil
	case d.Method == "n" && d.Colocation == 0:
		return r.on.exec(ctx, "SELECT citus_add_local_table_to_metadata("+name+")")
	case d.Method == "n":
		return r.on.execEach(ctx, "SET LOCAL citus.shard_replication_factor = 1", "SELECT create_distributed_table("+name+", NULL, "+colocation+")")
	case d.Method != "h":
		return refusef("%s was distributed by range or by appending, which cannot be repeated", t.Name)
	case partner == "":
		colocation += fmt.Sprint(", shard_count => ", d.Shards)
	}
	return r.on.execEach(ctx, fmt.Sprint("SET LOCAL citus.shard_replication_factor = ", d.Replicas),
		"SELECT create_distributed_table("+name+", "+pg.QuoteLiteral(d.Column)+", "+colocation+")")
}

// isInDistributedSchema reports whether a table's schema was distributed as a whole, which older versions of Citus cannot do.
func (r *rebuilder) isInDistributedSchema(ctx context.Context, t *table) (bool, error) {
	possible, err := queryValue[bool](ctx, r.before.session, "SELECT to_regclass('pg_dist_schema') IS NOT NULL")
	if !possible || err != nil {
		return false, err
	}
	return queryValue[bool](ctx, r.before.session, "SELECT EXISTS (SELECT FROM pg_dist_schema JOIN pg_class ON relnamespace = schemaid WHERE oid = $1)", t.OID)
}

// noteWorkersSequences says which dropped sequences had given out values on a worker. Each
// worker has a range of its own, which the coordinator cannot set within a transaction.
func (u *undo) noteWorkersSequences(ctx context.Context) error {
	for _, c := range u.copies {
		if c.node.Name == u.node.Name {
			continue
		}
		sequences, err := c.readSequences(ctx)
		if err != nil {
			return err
		}
		for _, s := range sequences {
			if s.called {
				u.result.notef("node %s had taken values from %s; before it inserts again, run there: SELECT setval(%s, %d)", c.node.Name, s.Name, pg.QuoteLiteral(s.Name), s.last)
			}
		}
	}
	return nil
}

// useTwoPhases has Citus commit the open transaction in two phases, even if it writes on one
// worker only. Otherwise a crash could come between the worker's commit and the markers'. Citus
// does that for every transaction that changes a definition on all nodes.
func (l *live) useTwoPhases(ctx context.Context) error {
	return l.try(ctx, "Citus", "CREATE SCHEMA tidemark_undo_in_two_phases", "DROP SCHEMA tidemark_undo_in_two_phases")
}
