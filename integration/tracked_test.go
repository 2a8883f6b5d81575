package integration

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// exactFile matches a relation's data and its visibility map. A free space map is only a hint.
var exactFile = regexp.MustCompile(`^(global|base/\d+|pg_tblspc/\d+/PG_[^/]+/\d+)/\d+(_vm)?(\.\d+)?$`)

// storedSystem loads the one system of a lab whose repository is a directory.
func storedSystem(l *harness.Lab) *catalog.System {
	l.Helper()
	r := must(repo.Open(l.Context(), store.NewDir(l.Repo)))
	return must(catalog.LoadNode(l.Context(), r.Formation("default").Node("main"))).Systems[0]
}

// hideFileTimes writes out what the server has changed, and dates its files back. A backup then has
// only the WAL to go by.
func hideFileTimes(l *harness.Lab, s *harness.Server) {
	l.Helper()
	s.SQL("CHECKPOINT")
	past := time.Now().Add(-time.Hour)
	harness.Check(l, filepath.WalkDir(l.Dir, func(path string, d fs.DirEntry, _ error) error {
		if _, err := strconv.Atoi(strings.TrimSuffix(filepath.Base(path), "_vm")); err == nil && d.Type().IsRegular() && !strings.HasPrefix(path, l.Repo) {
			_ = os.Chtimes(path, past, past)
		}
		return nil
	}))
}

func lsnOfPage(page []byte) wal.LSN {
	return wal.LSN(binary.LittleEndian.Uint32(page))<<32 | wal.LSN(binary.LittleEndian.Uint32(page[4:]))
}

// isSPGiSTMetapage recognises the one page that PostgreSQL changes without a record even with
// checksums on. It keeps hints there of where an index has room, which a standby does without too.
func isSPGiSTMetapage(page []byte) bool { return binary.LittleEndian.Uint32(page[24:]) == 0xBA0BABEE }

// compareWithDisk compares each page of a backup's relations with a quiet server's. Without checksums
// the hint bits may differ, so only the pages' positions and bounds are compared.
func compareWithDisk(l *harness.Lab, s *harness.Server, id repo.BackupID, checksums bool) (pages int) {
	l.Helper()
	system := storedSystem(l)
	backup := system.Backups[slices.IndexFunc(system.Backups, func(b repo.Backup) bool { return b.ID == id })]
	manifest := must(system.ReadManifest(l.Context(), id))
	reader := system.FileReader(manifest)
	for f, err := range manifest.Files() {
		harness.Check(l, err)
		if f.Dir || !exactFile.MatchString(string(f.Path)) || f.Size == 0 {
			continue
		}
		stored := must(reader.Read(l.Context(), f))
		disk := must(os.ReadFile(filepath.Join(s.Dir, string(f.Path))))
		if len(disk) != len(stored) {
			l.Fatalf("backup %s has %d bytes of %s, and the disk %d", id, len(stored), f.Path, len(disk))
		}
		mayHaveHints := !checksums && !strings.HasSuffix(string(f.Path), "_vm")
		for at := 0; at < len(disk); at += wal.PageSize {
			got := stored[at : at+wal.PageSize]
			want := disk[at : at+wal.PageSize]
			same := bytes.Equal(got, want) || mayHaveHints && bytes.Equal(got[:8], want[:8]) && bytes.Equal(got[12:18], want[12:18])
			same = same || isSPGiSTMetapage(got) && lsnOfPage(got) == lsnOfPage(want)
			// GiST's build writes its pages with the position 1, and one that is taken from the WAL has its record's.
			same = same || lsnOfPage(want) == 1 && bytes.Equal(got[10:], want[10:])
			// The backup's own queries may prune a page of the catalogs.
			if !same && lsnOfPage(want) <= backup.WAL.Start {
				name := s.SQL(fmt.Sprintf("SELECT relname FROM pg_class WHERE pg_relation_filepath(oid) = '%s'", f.Path))
				first := 10
				for first < wal.PageSize-1 && got[first] == want[first] {
					first++
				}
				l.Fatalf("backup %s from %s has block %d of %s (%s) as of %s, and the disk as of %s; they differ from byte %d on",
					id, backup.WAL.Start, at/wal.PageSize, f.Path, name, lsnOfPage(got), lsnOfPage(want), first)
			}
			pages++
		}
	}
	return pages
}

// crashInPlace kills a session, after which the server recovers without a new start.
func crashInPlace(l *harness.Lab, s *harness.Server) {
	l.Helper()
	const message = "database system is ready to accept connections"
	starts := strings.Count(s.Log(), message)
	conn := must(s.Connect(l.Context()))
	harness.Check(l, syscall.Kill(int(conn.PID()), syscall.SIGKILL))
	harness.Eventually(l, "the end of crash recovery", func() bool { return strings.Count(s.Log(), message) > starts })
}

// trackedRun is a server under random work, with its agent.
type trackedRun struct {
	*trackedWork
	lab       *harness.Lab
	agent     *harness.Process
	checksums bool
	// restarted means that the next backup must read every page.
	restarted bool

	backups, compared int
	size, read        int64
}

// upset crashes the server or stops the agent, now and then.
func (r *trackedRun) upset() {
	switch r.random.IntN(7) {
	case 0:
		r.done["crash"]++
		crashInPlace(r.lab, r.Server)
	case 1:
		r.done["crash and start"]++
		r.Crash()
		r.Start()
		r.restarted = true
	case 2:
		r.done["agent killed"]++
		r.agent.Kill()
		r.step()
		r.agent = r.lab.Agent(r.Server)
	default:
		return
	}
	r.lab.AwaitCovered(r.Now())
}

// backUpUnderLoad takes a backup while rows change. The next one then builds on pages that were caught
// at any moment.
func (r *trackedRun) backUpUnderLoad() {
	load := harness.StartLoad(r.lab, []*harness.Server{r.Server}, 1, time.Millisecond, func(_, n int, random *rand.Rand, exec harness.Exec) error {
		table := random.IntN(trackedTables)
		if n%10 == 0 {
			return exec(0, "VACUUM t%d", table)
		}
		return exec(0, "UPDATE t%d SET k = k + 1 WHERE id %% 301 = %d", table, random.IntN(301))
	})
	load.Await(1)
	r.lab.Backup(r.Server)
	load.Stop()
	r.restarted = false
}

// round does some work, takes a backup, and checks that.
func (r *trackedRun) round() {
	r.lab.Helper()
	for i := range 5 {
		r.step()
		if i == 2 {
			r.upset()
		}
	}
	if r.random.IntN(3) == 0 {
		r.backUpUnderLoad()
		r.step()
	}
	r.backUpAndCompare()
}

// truncateBetweenBackups empties pages before one backup, and cuts them off after it. No record then
// names them, and from version 16 on a COPY leaves some of them as zeros.
func (r *trackedRun) truncateBetweenBackups() {
	r.SQL("CREATE TABLE shrunk AS SELECT repeat('s', 500) AS body FROM generate_series(1, 9000)", "DELETE FROM shrunk", "VACUUM (FREEZE, TRUNCATE false) shrunk")
	r.backUpAndCompare()
	r.SQL("VACUUM shrunk", fmt.Sprintf("COPY shrunk FROM PROGRAM $$seq -f '%%g%s' 2100$$", strings.Repeat("c", 500)))
	r.backUpAndCompare()
}

func (r *trackedRun) backUpAndCompare() {
	r.lab.Helper()
	hideFileTimes(r.lab, r.Server)
	b := r.lab.Backup(r.Server)
	if tracked := b.Read < b.Size; tracked == r.restarted {
		r.lab.Fatalf("after a restart: %v, the backup read %d of %d bytes", r.restarted, b.Read, b.Size)
	}
	r.restarted = false
	r.backups++
	r.size += b.Size
	r.read += b.Read
	r.compared += compareWithDisk(r.lab, r.Server, b.ID, r.checksums)
	if harness.Full() {
		r.lab.Must("drill", "--cross-check")
	}
}

func (r *trackedRun) failOver() {
	standby := r.Standby()
	r.step()
	standby.Await(fmt.Sprintf("SELECT pg_last_wal_replay_lsn() >= '%s'", r.LSN()), "t")
	r.lab.AwaitCovered(r.Now())
	r.agent.Stop()
	r.Crash()
	standby.Promote()
	r.Server = standby
	r.agent = r.lab.Protect(standby)[0]
	r.lab.AwaitCovered(r.Now())
	r.restarted = true
}

// Whatever a server does, a backup that goes by the WAL has the pages that a read of them all finds.
func TestTrackedBackupsHaveEveryPage(t *testing.T) {
	t.Parallel()
	type variant struct {
		version   wal.Version
		checksums bool
	}
	variants := []variant{{0, true}, {17, false}}
	if harness.Full() {
		variants = append(variants, variant{0, false}, variant{14, true}, variant{16, false}, variant{17, true}, variant{18, true})
	}
	for i, v := range variants {
		t.Run(fmt.Sprintf("version %d, checksums %v", v.version, v.checksums), func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			l = l.With("TMPDIR=" + l.Mkdir("scratch"))
			setup := harness.Setup{Version: v.version, InitDB: []string{"--wal-segsize=1"}, Settings: []string{"autovacuum = off", "wal_writer_delay = 10ms"}}
			if v.checksums {
				setup.InitDB = append(setup.InitDB, "--data-checksums")
			}
			if v.version >= 17 {
				setup.Settings = append(setup.Settings, "summarize_wal = on")
			}
			random := rand.New(rand.NewPCG(harness.Rand(t).Uint64(), uint64(i)))
			r := &trackedRun{lab: l, checksums: v.checksums, trackedWork: &trackedWork{Server: l.ServerWith("main", setup), random: random, done: map[string]int{}}}
			r.createTables()
			r.copyDatabase()
			r.agent = l.Protect(r.Server)[0]

			rounds := harness.Pick(8, 24)
			for round := range rounds {
				if round == rounds/4 {
					r.failOver()
					r.tablespace = "elsewhere"
					r.SQL(fmt.Sprintf("CREATE TABLESPACE elsewhere LOCATION '%s'", l.Mkdir("tablespace")))
				}
				r.round()
			}
			r.truncateBetweenBackups()
			l.Must("drill", "--cross-check")
			r.step()
			if b := l.Backup(r.Server, "--read-all"); b.Read != b.Size {
				t.Errorf("--read-all read %d of %d bytes", b.Read, b.Size)
			}
			if v.version >= 17 {
				compareWithSummaries(l, r.Server)
			}
			t.Logf("%d backups read %d%% of their bytes; %d pages compared; work: %v", r.backups, 100*r.read/r.size, r.compared, r.done)
		})
	}
}

// compareWithSummaries checks the changes that Tidemark finds in the WAL against PostgreSQL's own
// summaries of it, both ways.
func compareWithSummaries(l *harness.Lab, s *harness.Server) {
	l.Helper()
	s.Await(fmt.Sprintf("SELECT pending_lsn >= '%s' FROM pg_get_wal_summarizer_state()", s.LSN()), "t")
	l.AwaitCovered(s.Now())
	branch := storedSystem(l).Current()
	rows := func(query string) (all [][]string) {
		for line := range strings.Lines(s.SQL(query)) {
			all = append(all, strings.Split(strings.TrimSpace(line), "|"))
		}
		return all
	}
	number := func(text string) uint32 { return uint32(must(strconv.ParseUint(text, 10, 32))) }
	blocks := 0
	for _, summary := range rows(fmt.Sprintf("SELECT start_lsn, end_lsn FROM pg_available_wal_summaries() WHERE tli = %d", branch.Timeline())) {
		within := wal.Range{Start: must(wal.ParseLSN(summary[0])), End: must(wal.ParseLSN(summary[1]))}
		ours := wal.NewChanges(within.Start)
		harness.Check(l, branch.Scan(l.Context(), within, ours.Add))
		theirs := map[wal.Relation][]uint32{}
		limits := map[wal.Relation]uint32{}
		for _, row := range rows(fmt.Sprintf(`SELECT reltablespace, reldatabase, relfilenode, relblocknumber, is_limit_block
			FROM pg_wal_summary_contents(%d, '%s', '%s') WHERE relforknumber = 0`, branch.Timeline(), within.Start, within.End)) {
			relation := wal.Relation{Tablespace: wal.OID(number(row[0])), Database: wal.OID(number(row[1])), File: wal.OID(number(row[2]))}
			block := number(row[3])
			// PostgreSQL also cuts a dropped relation to nothing, which a backup sees by its missing file.
			if unchanged := ours.Unchanged(relation, wal.BlockRun{First: block, End: block + 1}); len(unchanged) > 0 && (row[4] == "f" || block > 0 || relation.File == 0) {
				l.Fatalf("PostgreSQL has %v in %s, and Tidemark does not", row, within)
			}
			if row[4] == "t" {
				limits[relation] = block
			} else {
				theirs[relation] = append(theirs[relation], block)
				blocks++
			}
		}
		for _, pages := range ours.List().Pages {
			limit, cut := limits[pages.Relation]
			var block uint32
			for rest := pages.Gaps; len(rest) > 0; block++ {
				gap, size := binary.Uvarint(rest)
				rest = rest[size:]
				block += uint32(gap)
				if !slices.Contains(theirs[pages.Relation], block) && (!cut || block < limit) {
					l.Fatalf("Tidemark has block %d of %v in %s, and PostgreSQL does not", block, pages.Relation, within)
				}
			}
		}
	}
	if blocks < 500 {
		l.Fatalf("the summaries have only %d blocks", blocks)
	}
	l.Logf("%d blocks agree with PostgreSQL's summaries", blocks)
}

// trackedServer returns a protected server with one large table, which is all written out.
func trackedServer(l *harness.Lab, options ...string) (*harness.Server, *harness.Process) {
	l.Helper()
	s := proofServer(l, "log_checkpoints = on")
	s.SQL("CREATE TABLE wide AS SELECT i AS id, 0 AS n, repeat('w', 900) AS body FROM generate_series(1, 20000) i", "CREATE INDEX ON wide (id)", "VACUUM FREEZE")
	agent := l.Agent(s, options...)
	l.AwaitLive("main", agent)
	return s, agent
}

const wideDigest = "SELECT count(*), sum(n * id) FROM wide"

func wantTracked(l *harness.Lab, b status.Backup, tracked bool) {
	l.Helper()
	if tracked && b.Read > b.Size/5 || !tracked && b.Read != b.Size {
		l.Fatalf("backup %s read %d of %d bytes; tracked should be %v", b.ID, b.Read, b.Size, tracked)
	}
}

func TestTrackingNeedsAllTheWALButNoLists(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s, _ := trackedServer(l)
	// change leaves its WAL in the archive alone.
	change := func(id int) wal.LSN {
		s.SQL(fmt.Sprintf("UPDATE wide SET n = n + 1 WHERE id %% 1000 = %d", id))
		at := s.LSN()
		s.SQL("SELECT pg_switch_wal()")
		harness.Eventually(l, "the server to remove the WAL", func() bool {
			s.SQL("CHECKPOINT")
			_, err := os.Stat(filepath.Join(s.Dir, "pg_wal", wal.SegmentName(1, at, proofSegment)))
			return err != nil
		})
		harness.Eventually(l, "a list of the changes", func() bool {
			return slices.ContainsFunc(must(storedSystem(l).ChangeLists(t.Context())), func(ref repo.ChangeRef) bool { return ref.End > at })
		})
		return at
	}
	backUp := func(tracked bool) {
		t.Helper()
		b := l.Backup(s)
		wantTracked(l, b, tracked)
		compareWithDisk(l, s, b.ID, false)
	}
	eachFile := func(part string, do func(path string) error) {
		for _, path := range l.Keys(part) {
			harness.Check(t, do(path))
		}
	}
	removeWAL := func(at wal.LSN) {
		system := storedSystem(l)
		for _, o := range system.WAL {
			if o.Start.Floor(proofSegment) == at.Floor(proofSegment) {
				harness.Check(t, system.Repo.Delete(t.Context(), system.WALKey(o)))
			}
		}
	}

	change(1)
	backUp(true)
	change(2)
	eachFile("/changes/", os.Remove)
	backUp(true)
	change(3)
	eachFile("/changes/", func(path string) error { return os.WriteFile(path, []byte("rot"), 0o600) })
	backUp(true)
	at := change(4)
	eachFile("/changes/", os.Remove)
	removeWAL(at)
	backUp(false)
	change(5)
	backUp(true)
	l.Recover("fork", "--to", "now").Main().Want(wideDigest, s.SQL(wideDigest))

	lists := len(l.Keys("/changes/"))
	l.Must("expire")
	if left := len(l.Keys("/changes/")); left >= lists || left > 1 {
		t.Errorf("expiry left %d of %d lists", left, lists)
	}
}

// Checksums are switched on with the server stopped, which changes every page and logs nothing.
func TestTrackingEndsWithARestart(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s, _ := trackedServer(l)
	s.Stop()
	s.Tool("pg_checksums", "--enable", "--no-sync", "-D", s.Dir)
	s.Start()
	s.SQL("UPDATE wide SET n = 1 WHERE id = 1")
	l.AwaitCovered(s.Now())
	hideFileTimes(l, s)
	wantTracked(l, l.Backup(s), false)
	wantTracked(l, l.Backup(s), true)
	c := l.Recover("fork", "--to", "now").Main()
	c.Stop()
	c.Tool("pg_checksums", "--check", "-D", c.Dir)
}

// A page is put back as it once was, for the length of one backup. The backups that build on that
// one have it stale, until one reads every page.
func TestAMissedPageIsAnAlarm(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s, _ := trackedServer(l)
	sound := l.Node("main").Backups[0]
	file := filepath.Join(s.Dir, s.SQL("SELECT pg_relation_filepath('wide')"))
	old := must(os.ReadFile(file))
	s.SQL("DELETE FROM wide WHERE id = 1", "SELECT count(*) FROM wide", "CHECKPOINT")
	current := must(os.ReadFile(file))
	harness.Check(t, os.WriteFile(file, old, 0o600))
	l.Backup(s)
	harness.Check(t, os.WriteFile(file, current, 0o600))
	hideFileTimes(l, s)
	stale := l.Backup(s, "--keep", "1h")
	wantTracked(l, stale, true)
	target := s.Enter(1)
	l.AwaitCovered(s.Enter(1))

	l.Fails(1, "block 0 of base/", "backup", "--source", s.DSN, "--read-all")
	if p := l.Run("status", "--check"); p.Status != 1 || !strings.Contains(p.Stdout(), string(stale.ID)+" may lack changes") {
		t.Errorf("%s", p)
	}
	c := l.At(target)
	c.Main().Want(wideDigest, s.SQL(wideDigest))
	if used := c.Plan.Nodes[0].Backup; used != sound.ID {
		t.Errorf("the recovery used backup %s, not %s", used, sound.ID)
	}
	if out := l.Must("fork", "--dry-run", "--backup", string(stale.ID)).Stdout(); !strings.Contains(out, "may lack changes") {
		t.Errorf("the plan from the stale backup is\n%s", out)
	}
	wantTracked(l, l.Backup(s), false)

	// The doubt lasts as long as the backup does.
	harness.Eventually(l, "the first backup to expire", func() bool {
		l.Backup(s)
		l.Must("expire", "--retention", "1s")
		return len(l.Node("main").Backups) <= 4
	})
	if problems := l.Node("main").Problems; len(problems) != 1 || !strings.Contains(problems[0], string(stale.ID)+" may lack changes") {
		t.Errorf("after expiry the problems are %q", problems)
	}
}

// A pack is overwritten with zeros, which its size does not show.
func TestAScheduledBackupDoesNotBuildOnAnOverwrittenPack(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	// These rows fill several packs, so that the middle one has nothing else.
	s.SQL("CREATE TABLE wide AS SELECT i AS id, 1 AS n, md5(i::text) || md5((-i)::text) AS body FROM generate_series(1, 1000 * 150) i", "VACUUM FREEZE")
	agent := l.Agent(s, "--jobs", "2")
	l.AwaitLive("main", agent)
	agent.Stop()
	pack := l.Keys("/000002")[0]
	harness.Check(t, os.WriteFile(pack, make([]byte, must(os.Stat(pack)).Size()), 0o600))
	l.AwaitLive("main", l.Agent(s, "--backup-schedule", "@every 2s"))
	harness.Eventually(l, "a second backup", func() bool { return len(l.Node("main").Backups) > 1 })
	second := l.Node("main").Backups[1]
	if second.Read >= second.Size {
		t.Errorf("the backup was not tracked: %+v", second)
	}
	l.Recover("fork", "--to", "now", "--backup", string(second.ID)).Main().Want(wideDigest, s.SQL(wideDigest))
}

func TestBackupsAfterWAL(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	for _, size := range []string{"0", "12", "-1GB", "plenty"} {
		l.Fails(2, "--backup-after-wal", "agent", "--source", "host=127.0.0.1 port=1", "--backup-after-wal", size)
	}
	s, _ := trackedServer(l, "--backup-after-wal", "4MiB")
	first := l.Node("main").Backups[0].ID
	write := func(mebibytes int) {
		s.SQL(fmt.Sprintf("SELECT count(pg_logical_emit_message(true, 'fill', repeat('f', 1048576))) FROM generate_series(1, %d)", mebibytes),
			"UPDATE wide SET n = n + 1 WHERE id % 1000 = 7")
		l.AwaitCovered(s.Enter(1))
	}

	write(2)
	if n := l.Node("main"); len(n.Backups) != 1 || *n.Replay < 2<<20 || *n.Replay > 5<<20 {
		t.Fatalf("after 2 MiB there are %d backups, and %d bytes to replay", len(n.Backups), *n.Replay)
	}
	var moments []time.Time
	last := first
	for range 4 {
		moments = append(moments, s.Enter(10))
		write(5)
		harness.Eventually(l, "an extra backup", func() bool {
			backups := l.Node("main").Backups
			newest := backups[len(backups)-1]
			if newest.ID == last {
				return false
			}
			last = newest.ID
			wantTracked(l, newest, true)
			return newest.Extra
		})
	}
	if out := l.Must("status").Stdout(); *l.Node("main").Replay > 4<<20 || !strings.Contains(out, "of WAL for a recovery to now") {
		t.Errorf("status says\n%s", out)
	}
	if !regexp.MustCompile(`checkpoint starting: force wait\n`).MatchString(s.Log()) {
		t.Errorf("no checkpoint was spread:\n%s", s.Log())
	}

	harness.Eventually(l, "thinning", func() bool {
		l.Must("expire")
		return len(l.Node("main").Backups) < 5
	})
	if backups := l.Node("main").Backups; backups[0].ID != first || backups[len(backups)-1].ID != last {
		t.Errorf("thinning left %+v", backups)
	}
	l.Must("verify")
	proofRecover(l, s, moments[2])
	l.Recover("fork", "--to", "now").Main().Want(wideDigest, s.SQL(wideDigest))
}

// A spread checkpoint with much to write would take minutes, and the next backup is due in seconds.
func TestASpreadCheckpointIsHurriedForTheSchedule(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"direct", "protocol"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			s, agent := trackedServer(l, "--backup-schedule", "@every 3s", "--copy", method)
			s.SQL("UPDATE wide SET n = 1 WHERE id % 10 = 0")
			changed := s.Now()
			agent.AwaitLog("hurrying the backup's checkpoint")
			harness.Eventually(l, "a later backup", func() bool {
				backups := l.Node("main").Backups
				return backups[len(backups)-1].Started.After(changed)
			})
			if strings.Contains(agent.Stderr(), "failed") {
				t.Errorf("%s", agent)
			}
			l.Recover("fork", "--to", "now").Main().Want(wideDigest, s.SQL(wideDigest))
		})
	}
}
