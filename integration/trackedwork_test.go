package integration

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// This file has the random work between tracked backups.

const trackedTables = 4

// trackedTable has an index of every type. Its rows are wide, so that a few hundred fill many pages.
func trackedTable(n int) []string {
	var statements []string
	for _, format := range []string{
		"DROP TABLE IF EXISTS t%d",
		"CREATE TABLE t%d (id serial PRIMARY KEY, k int, tags int[], spot point, body text) WITH (fillfactor = 80)",
		"CREATE INDEX t%d_btree ON t%[1]d (k)",
		"CREATE INDEX t%d_hash ON t%[1]d USING hash (k)",
		"CREATE INDEX t%d_gin ON t%[1]d USING gin (tags)",
		"CREATE INDEX t%d_gist ON t%[1]d USING gist (spot)",
		"CREATE INDEX t%d_spgist ON t%[1]d USING spgist (spot)",
		"CREATE INDEX t%d_brin ON t%[1]d USING brin (id) WITH (pages_per_range = 2)",
		"CREATE INDEX t%d_bloom ON t%[1]d USING bloom (k)",
	} {
		statements = append(statements, fmt.Sprintf(format, n))
	}
	return append(statements, trackedInsert(n, 1500))
}

func trackedInsert(table, rows int) string {
	return fmt.Sprintf(`INSERT INTO t%d (k, tags, spot, body) SELECT i * 7919 %% 1000, ARRAY[i %% 50, i %% 13], point(i %% 97, i %% 89),
		CASE WHEN i %% 200 = 0 THEN (SELECT string_agg(md5(i || ' ' || n), '') FROM generate_series(1, 400) n) ELSE repeat(md5(i::text), 5) END
		FROM generate_series(1, %d) i`, table, rows)
}

// trackedWork does random things to a server.
type trackedWork struct {
	*harness.Server
	random *rand.Rand
	// tablespace is a second place for files, once there is one.
	tablespace string
	// done counts the steps by name.
	done map[string]int
}

func (w *trackedWork) createTables() {
	w.SQL("CREATE EXTENSION bloom", "CREATE DATABASE model")
	w.On("model").SQL("CREATE TABLE kept AS SELECT i AS id, repeat('m', 200) AS body FROM generate_series(1, 2000) i")
	for n := range trackedTables {
		w.SQL(trackedTable(n)...)
	}
}

func (w *trackedWork) pick(choices ...string) string { return choices[w.random.IntN(len(choices))] }

// step does one thing. Small changes are the most common, since they leave most to take over.
func (w *trackedWork) step() {
	n := w.random.IntN(trackedTables)
	table := fmt.Sprint("t", n)
	index := table + w.pick("_btree", "_hash", "_gin", "_gist", "_spgist", "_brin", "_bloom")
	some := fmt.Sprintf("id %% 211 = %d", w.random.IntN(211))
	place := "pg_default"
	if w.tablespace != "" {
		place = w.pick(place, w.tablespace)
	}
	steps := []struct {
		name       string
		weight     int
		statements []string
	}{
		{"insert", 4, []string{trackedInsert(n, 1+w.random.IntN(300))}},
		{"update", 4, []string{"UPDATE " + table + " SET k = k + 1, tags = tags || k, spot = spot + point(1, 1) WHERE " + some}},
		{"update within pages", 3, []string{"UPDATE " + table + " SET body = 'short' WHERE " + some}},
		{"delete", 2, []string{"DELETE FROM " + table + " WHERE " + some}},
		{"lock", 1, []string{"SELECT count(*) FROM (SELECT FROM " + table + " WHERE " + some + " FOR SHARE) locked"}},
		{"read", 2, []string{"SELECT count(*), sum(k) FROM " + table}},
		{"roll back", 1, []string{"BEGIN; " + trackedInsert(n, 400) + "; ROLLBACK"}},
		{"vacuum", 2, []string{w.pick("VACUUM ", "VACUUM FREEZE ", "VACUUM ANALYZE ") + table}},
		{"shrink and grow", 3, []string{
			fmt.Sprintf("DELETE FROM %s WHERE ctid >= '(%d,0)'", table, 5+w.random.IntN(30)),
			"VACUUM " + table,
			// From version 16 on, COPY lengthens a table by more pages than it fills.
			fmt.Sprintf("COPY %s (k, body) FROM PROGRAM $$seq -f '%%g,%s' %d$$ (FORMAT csv)", table, strings.Repeat("c", 150), 1+w.random.IntN(1500)),
		}},
		{"rewrite", 1, []string{w.pick("VACUUM FULL "+table, "CLUSTER "+table+" USING "+table+"_btree", "VACUUM FULL pg_class", "VACUUM FULL pg_database")}},
		{"reindex", 1, []string{w.pick("REINDEX INDEX ", "REINDEX INDEX CONCURRENTLY ") + index}},
		{"truncate", 1, []string{"TRUNCATE " + table, trackedInsert(n, 1200)}},
		{"create again", 1, trackedTable(n)},
		{"unlogged", 1, []string{"ALTER TABLE " + table + " SET UNLOGGED", trackedInsert(n, 50)}},
		{"logged", 3, []string{"ALTER TABLE " + table + " SET LOGGED"}},
		{"move a relation", 2, []string{w.pick("ALTER TABLE "+table, "ALTER INDEX "+index) + " SET TABLESPACE " + place}},
		{"sequence", 1, []string{"SELECT nextval('" + table + "_id_seq')"}},
		{"checkpoint", 1, []string{w.pick("CHECKPOINT", "SELECT pg_switch_wal()")}},
		{"copy a database", 2, nil},
		{"move a database", 2, nil},
	}
	total := 0
	for _, s := range steps {
		total += s.weight
	}
	ticket := w.random.IntN(total)
	for _, s := range steps {
		if ticket -= s.weight; ticket >= 0 {
			continue
		}
		w.done[s.name]++
		switch s.name {
		case "copy a database":
			w.copyDatabase()
		case "move a database":
			w.moveDatabase()
		default:
			w.SQL(s.statements...)
		}
		return
	}
}

// changeModel changes pages of the database that is copied and moved.
func (w *trackedWork) changeModel() {
	w.On("model").SQL(fmt.Sprintf("UPDATE kept SET body = repeat('%d', 190) WHERE id %% 97 = %d", w.random.IntN(10), w.random.IntN(97)))
}

// copyDatabase makes the copy again. Where the version allows, it keeps its OID, so that its files
// have the same names as before and other contents.
func (w *trackedWork) copyDatabase() {
	w.changeModel()
	create := "CREATE DATABASE duplicate TEMPLATE model"
	if w.Version >= 15 {
		create += " OID 99999 STRATEGY " + w.pick("file_copy", "file_copy", "wal_log")
	}
	w.SQL("DROP DATABASE IF EXISTS duplicate", create)
}

// moveDatabase changes a database in another tablespace, and brings it back to files of the same names.
func (w *trackedWork) moveDatabase() {
	if w.tablespace != "" {
		w.SQL("ALTER DATABASE model SET TABLESPACE " + w.tablespace)
		w.changeModel()
		w.SQL("ALTER DATABASE model SET TABLESPACE pg_default")
	}
}
