package integration

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// Two servers get the same random schema and work, and one of them a mistake in between. Once
// that is undone, their dumps must be equal. TIDEMARK_TEST_SEEDS=FIRST-LAST picks the seeds.
func TestUndoTwins(t *testing.T) {
	t.Parallel()
	from := 1
	to := harness.Pick(6, 500)
	if seeds := os.Getenv("TIDEMARK_TEST_SEEDS"); seeds != "" {
		_, err := fmt.Sscanf(seeds, "%d-%d", &from, &to)
		harness.Check(t, err)
	}
	const perPair = 25
	for first := from; first <= to; first += perPair {
		t.Run(fmt.Sprint("from ", first), func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			settings := []string{"wal_level = logical", "max_prepared_transactions = 2", "fsync = off"}
			live := l.Server("main", settings...)
			twin := l.Server("twin", settings...)
			for _, s := range []*harness.Server{live, twin} {
				s.SQL("CREATE ROLE clerk", `CREATE ROLE "The Owner"`)
			}
			l.Protect(live)
			for seed := first; seed <= min(to, first+perPair-1); seed++ {
				t.Run(strconv.Itoa(seed), func(t *testing.T) { runTwins(l.In(t), live, twin, seed) })
			}
		})
	}
}

// twins are the sessions of one seed.
type twins struct {
	*harness.Lab
	*rand.Rand
	live, twin *pgconn.PgConn
	tables     []*randomTable
	// views and log are for the generator and for a failure's report.
	views []string
	log   []string
	// nextID numbers the rows that later work adds.
	nextID int
}

func runTwins(l *harness.Lab, live, twin *harness.Server, seed int) {
	database := fmt.Sprint("seed", seed)
	w := &twins{Lab: l, Rand: rand.New(rand.NewPCG(uint64(seed), 17)), nextID: 2000} //nolint:gosec // the seed is small
	live = live.In(l)
	twin = twin.In(l)
	for s, conn := range map[*harness.Server]**pgconn.PgConn{live: &w.live, twin: &w.twin} {
		s.SQL("CREATE DATABASE " + database)
		var err error
		*conn, err = s.On(database).Connect(l.Context())
		harness.Check(l, err)
		defer s.SQL("DROP DATABASE " + database + " WITH (FORCE)")
		defer (*conn).Close(context.Background()) //nolint:errcheck // all is done by then
	}
	defer func() {
		if l.Failed() {
			l.Log("\n" + strings.Join(w.log, ";\n"))
		}
	}()

	w.makeSchema()
	w.work(8)
	// The tables come from a backup in some seeds, and from the WAL alone in the others.
	if w.IntN(3) == 0 {
		l.Backup(live)
		w.work(4)
	}
	sequences := live.On(database).SQL("SELECT format('SELECT last_value >= %s FROM %I.%I', last_value, schemaname, sequencename) FROM pg_sequences WHERE last_value IS NOT NULL")
	want := canonicalDump(live.On(database))
	xid := w.makeMistake(func() bool { return !slices.Equal(want, canonicalDump(live.On(database))) })
	w.work(15)

	command := []string{"undo", "--xid", xid, "--source", live.DSN, "--yes", "--json"}
	undo := l.Run(command...)
	// A published table without a key cannot get a column back. The refusal's advice must work.
	if strings.Contains(undo.Stderr(), "take it out of its publications") {
		w.both("DROP PUBLICATION %s", live.On(database).SQL("SELECT string_agg(DISTINCT pubname, ', ') FROM pg_publication_tables"))
		undo = l.Run(command...)
	}
	if result := harness.Decode[tidemark.Undo](undo); undo.Status != 0 || result.State != tidemark.Undone || result.ConflictCount > 0 {
		l.Fatalf("%s", undo)
	}
	wantSameDumps(live.On(database), twin.On(database))
	for notBehind := range strings.Lines(sequences) {
		live.On(database).Want(notBehind, "t")
	}
}

// exec runs statements in a session, and returns the last one's tag and first value.
func (w *twins) exec(conn *pgconn.PgConn, sql string) (tag, value string, err error) {
	results, err := conn.Exec(w.Context(), sql).ReadAll()
	if err != nil {
		return "", "", err
	}
	last := results[len(results)-1]
	if len(last.Rows) > 0 {
		value = string(last.Rows[0][0])
	}
	return last.CommandTag.String(), value, nil
}

// both runs a statement that must succeed on both servers.
func (w *twins) both(format string, args ...any) {
	sql := fmt.Sprintf(format, args...)
	w.log = append(w.log, sql)
	for _, conn := range []*pgconn.PgConn{w.live, w.twin} {
		_, _, err := w.exec(conn, sql)
		harness.Check(w, err)
	}
}

// ifAlike commits a statement on both servers if it does the same on both, and otherwise on neither.
func (w *twins) ifAlike(format string, args ...any) bool {
	sql := fmt.Sprintf(format, args...)
	liveTag, _, liveErr := w.exec(w.live, "BEGIN; "+sql)
	twinTag, _, twinErr := w.exec(w.twin, "BEGIN; "+sql)
	if liveErr != nil || twinErr != nil || liveTag != twinTag || !w.mayCommit(w.live) || !w.mayCommit(w.twin) {
		w.both("ROLLBACK")
		w.log = w.log[:len(w.log)-1]
		return false
	}
	w.both("COMMIT")
	w.log[len(w.log)-1] = sql
	return true
}

// mayCommit reports whether a session's transaction meets its deferred constraints.
func (w *twins) mayCommit(conn *pgconn.PgConn) bool {
	_, _, err := w.exec(conn, "SET CONSTRAINTS ALL IMMEDIATE")
	return err == nil
}

// agree reports whether a query has the same answer on both servers.
func (w *twins) agree(format string, args ...any) bool {
	_, onLive, liveErr := w.exec(w.live, fmt.Sprintf(format, args...))
	_, onTwin, twinErr := w.exec(w.twin, fmt.Sprintf(format, args...))
	return liveErr == nil && twinErr == nil && onLive == onTwin
}

// work does what an application would, as far as that does not depend on the mistake.
func (w *twins) work(steps int) {
	for range steps {
		t := pick(w, w.tables)
		id := 1 + w.IntN(t.rows)
		sameRows := "SELECT string_agg(t::text, '' ORDER BY t::text) FROM %s t WHERE id = %d"
		sameNotes := "SELECT string_agg(concat(note, 'x'), '' ORDER BY note) FROM %s WHERE id = %d"
		if !w.agree("SELECT count(*) FROM pg_trigger WHERE tgrelid = %s::regclass AND NOT tgisinternal", pg.QuoteLiteral(t.name)) {
			continue
		}
		switch w.IntN(12) {
		case 0, 1, 2:
			w.nextID++
			w.ifAlike("%s", t.insert(w.nextID, w.nextID, w.IntN(2) == 0))
		case 3, 4, 5, 6:
			// Without a key, or with a trigger that counts updates, any change to the same row conflicts.
			if w.agree(sameRows, t.name, id) || t.keyed && !t.counts && w.agree(sameNotes, t.name, id) {
				w.ifAlike("UPDATE %s SET note = 'later %d' WHERE id = %d", t.name, w.IntN(1000), id)
			}
		case 7, 8:
			if !t.referred && w.agree(sameRows, t.name, id) {
				w.ifAlike("DELETE FROM %s WHERE id = %d", t.name, id)
			}
		case 9:
			statement := pick(w, []string{"VACUUM ", "VACUUM FULL ", "ANALYZE "}) + t.name
			w.log = append(w.log, statement)
			// It fails if the table has been dropped.
			_, _, _ = w.exec(w.live, statement)
		case 10:
			w.both("CHECKPOINT")
		case 11:
			// A partition that was dropped could not be attached to a parent with more columns.
			if !t.hasChildren {
				w.ifAlike("ALTER TABLE %s ADD COLUMN added%d int DEFAULT 7", t.name, w.IntN(1000))
			}
		}
	}
}

// makeMistake commits random transactions on the live server until one does harm, and returns its number.
func (w *twins) makeMistake(harmed func() bool) string {
	for {
		sql := w.mistake()
		_, xid, err := w.exec(w.live, "BEGIN; "+sql+"; SELECT pg_current_xact_id()")
		end := "COMMIT"
		if err != nil {
			end = "ROLLBACK"
		} else if w.IntN(8) == 0 && w.mayCommit(w.live) {
			_, _, err = w.exec(w.live, "PREPARE TRANSACTION 'mistake'")
			harness.Check(w, err)
			end = "COMMIT PREPARED 'mistake'"
		}
		// A deferred constraint may refuse the commit, or have ended the transaction already.
		if tag, _, _ := w.exec(w.live, end); strings.HasPrefix(tag, "COMMIT") && harmed() {
			w.log = append(w.log, "-- The mistake:\n"+sql, end)
			return xid
		}
	}
}

func pick[T any](w *twins, items []T) T { return items[w.IntN(len(items))] }

var dumpNoise = regexp.MustCompile(`(?m)^(--|\\(un)?restrict |SET default_table).*\n|,$`)

// canonicalDump returns a database's definitions and rows, in a form that the order of columns and rows has no part in.
func canonicalDump(s *harness.Server) []string {
	script := s.Tool("pg_dump", "--schema-only", "--create", "-h", "127.0.0.1", "-p", strconv.Itoa(s.Port), "-U", "postgres", s.SQL("SELECT current_database()"))
	var dump []string
	for block := range strings.SplitSeq(dumpNoise.ReplaceAllString(script, ""), "\n\n") {
		if lines := strings.Split(strings.TrimSpace(block), "\n"); lines[0] != "" {
			dump = append(dump, strings.Join(slices.Sorted(slices.Values(lines)), "\n"))
		}
	}
	query := s.SQL(`SELECT string_agg(format('SELECT %L || ROW(%s)::text FROM ONLY %1$s', oid::regclass,
			(SELECT string_agg(quote_ident(attname), ', ' ORDER BY attname) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)), ' UNION ALL ')
		FROM pg_class c WHERE relkind = 'r' AND oid >= 16384 AND relnamespace::regnamespace::text !~ '^(pg_|columnar)'`)
	if query != "" {
		dump = append(dump, strings.Split(s.SQL(query), "\n")...)
	}
	slices.Sort(dump)
	return dump
}

// wantSameDumps fails with the first things that only one of two databases has.
func wantSameDumps(got, want *harness.Server) {
	wantDump(got, canonicalDump(want))
}

func wantDump(s *harness.Server, want []string) {
	surplus := map[string]int{}
	for _, item := range canonicalDump(s) {
		surplus[item]++
	}
	for _, item := range want {
		surplus[item]--
	}
	var differences []string
	for item, count := range surplus {
		if count != 0 {
			differences = append(differences, fmt.Sprintf("%+d %.300s", count, item))
		}
	}
	slices.SortFunc(differences, func(a, b string) int { return strings.Compare(a[2:], b[2:]) })
	if len(differences) > 0 {
		s.Fatalf("the dump differs in %d places:\n%s", len(differences), strings.Join(differences[:min(len(differences), 10)], "\n"))
	}
}
