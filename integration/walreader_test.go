package integration

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const smallSegment wal.Size = 1 << 20

// readLog returns a server's WAL from the page that holds a range's start.
func readLog(t *testing.T, s *harness.Server, r wal.Range) []byte {
	t.Helper()
	var log []byte
	for at := r.Start.Floor(smallSegment); at < r.End; at += wal.LSN(smallSegment) {
		segment, err := os.ReadFile(filepath.Join(s.Dir, "pg_wal", wal.SegmentName(1, at, smallSegment)))
		harness.Check(t, err)
		log = append(log, segment...)
	}
	base := r.Start.Floor(smallSegment)
	return log[r.Start.Floor(wal.PageSize)-base : r.End-base]
}

func flushed(t *testing.T, s *harness.Server) wal.LSN {
	t.Helper()
	lsn, err := wal.ParseLSN(s.SQL("SELECT txid_current()", "CHECKPOINT", "SELECT pg_current_wal_flush_lsn()"))
	harness.Check(t, err)
	return lsn
}

func TestWALReaderAgreesWithWaldump(t *testing.T) {
	t.Parallel()
	s := harness.New(t, harness.OnDisk).ServerWith("main", harness.Setup{
		InitDB:   []string{"--wal-segsize=1"},
		Settings: []string{"wal_keep_size = 200MB", "wal_level = logical", "max_prepared_transactions = 5", "wal_compression = on"},
	})
	start := flushed(t, s)
	s.CreateLedger()
	s.Enter(5000)
	s.SQL("CHECKPOINT", "UPDATE ledger SET body = 'x' WHERE id % 7 = 0", "VACUUM ledger", "SELECT pg_switch_wal()",
		"BEGIN; SAVEPOINT a; CREATE TABLE t AS SELECT 1; SAVEPOINT b; DROP TABLE ledger; PREPARE TRANSACTION 'one'", "ROLLBACK PREPARED 'one'",
		"BEGIN; SAVEPOINT a; CREATE TABLE t AS SELECT 1; SAVEPOINT b; DROP TABLE ledger; PREPARE TRANSACTION 'two'", "COMMIT PREPARED 'two'",
		"SELECT pg_logical_emit_message(true, 'long', repeat('x', 3 << 20))", "BEGIN; DELETE FROM t; ROLLBACK",
		"CREATE DATABASE d", "DROP DATABASE d", "SELECT pg_create_restore_point('p')")
	s.Crash()
	s.Start()
	r := wal.Range{Start: start, End: flushed(t, s)}

	var got []string
	harness.Check(t, wal.NewDecoder(smallSegment, start.Floor(wal.PageSize)).Feed(readLog(t, s, r), func(record *wal.Record) error {
		line := fmt.Sprint(record.Len(), " ", record.XID, " ", record.LSN, " ", record.Prev)
		x, ok, err := record.Xact()
		if stamp := x.Time.Format("2006-01-02 15:04:05.000000"); ok {
			line += " " + map[wal.XactKind]string{
				wal.Commit: "COMMIT " + stamp, wal.Abort: "ABORT " + stamp, wal.Prepare: fmt.Sprintf("PREPARE gid %s: %s", x.GID, stamp),
				wal.CommitPrepared: fmt.Sprintf("COMMIT_PREPARED %d: %s", x.XID, stamp), wal.AbortPrepared: fmt.Sprintf("ABORT_PREPARED %d: %s", x.XID, stamp),
			}[x.Kind]
		}
		if record.LSN >= start {
			got = append(got, line)
		}
		return err
	}))

	dump := s.Command(t.Context(), "pg_waldump", "-p", s.Dir+"/pg_wal", "-s", r.Start.String(), "-e", r.End.String())
	dump.Env = append(dump.Env, "TZ=UTC")
	out, err := dump.Output()
	if errors.Is(err, os.ErrNotExist) {
		harness.SkipLoudly(t, "%s has no pg_waldump", s.Bin)
	}
	harness.Check(t, err)
	pattern := regexp.MustCompile(`(?m)/ *(\d+), tx: +(\d+), lsn: (\S+), prev (\S+), desc:( (?:COMMIT|ABORT|PREPARE)\b.*? UTC| (?:COMMIT|ABORT)_PREPARED.*? UTC)?`)
	dumped := pattern.FindAllStringSubmatch(string(out), -1)
	if len(dumped) != len(got) || len(got) < 10000 {
		t.Fatalf("pg_waldump has %d records, and the reader %d", len(dumped), len(got))
	}
	for i, m := range dumped {
		lsn, _ := wal.ParseLSN(m[3])
		prev, _ := wal.ParseLSN(m[4])
		if want := fmt.Sprint(m[1], " ", m[2], " ", lsn, " ", prev, strings.TrimSuffix(m[5], " UTC")); got[i] != want {
			t.Fatalf("record %d: got %q, want %q", i, got[i], want)
		}
	}
}

// sample is WAL from a Citus coordinator, with what its pg_dist_transaction held.
type sample struct {
	Start   wal.LSN   `json:"start"`
	Log     []byte    `json:"log"`
	Decided []wal.GID `json:"decided"`
}

var compressions = []string{"off", "pglz", "lz4", "zstd"}

func samplePath(compression string) string { return "testdata/citus-" + compression + ".json.gz" }

func (s sample) check(t *testing.T) {
	t.Helper()
	promised, images := map[wal.XID][]wal.GID{}, 0
	var decided []wal.GID
	harness.Check(t, wal.NewDecoder(smallSegment, s.Start.Floor(wal.PageSize)).Feed(s.Log, func(r *wal.Record) error {
		p, ok, errPromise := r.CommitDecision()
		if ok && r.LSN >= s.Start {
			if promised[p.XID] = append(promised[p.XID], p.GID); r.Len() > 150 {
				images++
			}
		}
		x, ok, errXact := r.Xact()
		if ok && x.Commits() {
			decided = append(decided, promised[x.XID]...)
		}
		return errors.Join(errPromise, errXact)
	}))
	if slices.Sort(decided); len(decided) < 10 || images < 2 || !slices.Equal(decided, s.Decided) {
		t.Fatalf("decoded %v, %d of them from page images, and Citus had %v", decided, images, s.Decided)
	}
}

func TestCitusDecisionsInRecordedWAL(t *testing.T) {
	t.Parallel()
	for _, compression := range compressions {
		f, err := os.Open(samplePath(compression))
		harness.Check(t, err)
		defer f.Close()
		plain, err := gzip.NewReader(f)
		harness.Check(t, err)
		var s sample
		harness.Check(t, json.NewDecoder(plain).Decode(&s))
		t.Run(compression, s.check)
	}
}

// With TIDEMARK_TEST_RECORD set, this also rewrites the recorded samples.
func TestCitusDecisionsInLiveWAL(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	setup := harness.Setup{InitDB: []string{"--wal-segsize=1"}, Settings: []string{"citus.recover_2pc_interval = -1", "wal_keep_size = 50MB", "autovacuum = off"}}
	coordinator := citusNode(l, "coordinator", setup)
	openBank(coordinator, citusNode(l, "worker", setup))
	for _, compression := range compressions {
		coordinator.Restart("wal_compression = " + compression)
		coordinator.SQL("SELECT recover_prepared_transactions()")
		s := sample{Start: flushed(t, coordinator)}
		const transfer = "SET citus.force_max_query_parallelization = on; BEGIN; UPDATE account SET balance = balance + 0; "
		coordinator.SQL(transfer+"COMMIT", transfer+"ROLLBACK", transfer+"COMMIT", "CHECKPOINT", transfer+"COMMIT")
		s.Log = readLog(t, coordinator, wal.Range{Start: s.Start, End: flushed(t, coordinator)})
		for gid := range strings.FieldsSeq(coordinator.SQL(`SELECT gid FROM pg_dist_transaction ORDER BY gid COLLATE "C"`)) {
			s.Decided = append(s.Decided, wal.GID(gid))
		}
		if s.check(t); os.Getenv("TIDEMARK_TEST_RECORD") != "" {
			f, err := os.Create(samplePath(compression))
			harness.Check(t, err)
			packed := gzip.NewWriter(f)
			harness.Check(t, errors.Join(json.NewEncoder(packed).Encode(s), packed.Close(), f.Close()))
		}
	}
}
