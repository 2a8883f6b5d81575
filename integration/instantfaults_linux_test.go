package integration

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// The source has pgbench's tables and coldTables others. The table "model" says what each of those must
// hold. It is changed in the same transactions, by arithmetic alone, so a wrong page cannot make it agree.
const (
	coldTables = 40
	coldRows   = 2000

	// coldQuery gives "t" if a table has the rows from 1 to the model's number, each with the model's value.
	coldQuery = "SELECT (SELECT count(*) = m.rows AND count(*) FILTER (WHERE id <= m.rows AND value = m.value AND body = repeat(md5(id::text), 8)) = m.rows FROM cold_%d) " +
		"FROM model m WHERE number = %[1]d"
	coldInsert = "INSERT INTO cold_%[1]d SELECT i, value, repeat(md5(i::text), 8) FROM model, generate_series(rows + 1, rows + %[2]d) i WHERE number = %[1]d; " +
		"UPDATE model SET rows = rows + %[2]d WHERE number = %[1]d"

	balancedQuery = "SELECT count(*), sum(abalance) = (SELECT sum(bbalance) FROM pgbench_branches), " +
		"sum(abalance) = (SELECT coalesce(sum(delta), 0) FROM pgbench_history) FROM pgbench_accounts"
)

// wrongPage matches what PostgreSQL says of a page of zeros, a short file or a page that is not the right one.
var wrongPage = regexp.MustCompile(`invalid page|zero page|read only \d+ of|verification failed|beyond EOF|is not a btree|corrupted (page|line|item)|invalid pages|duplicate key`)

const powerCut = "cut the power"

// upheaval is an instant fork under load, to which faults happen.
type upheaval struct {
	*harness.Lab
	random *rand.Rand
	fork   *harness.Server
	proxy  *harness.Proxy
	disk   *loopDisk

	// tries counts the steps of the load, and acknowledged those that were committed.
	tries, acknowledged atomic.Int64
	failures            atomic.Int64
}

// coldChange returns statements that change or rewrite a table. The first is one transaction.
func coldChange(r *rand.Rand, n int) []string {
	table := fmt.Sprint("cold_", n)
	model := func(change string) string { return fmt.Sprintf("; UPDATE model SET %s WHERE number = %d", change, n) }
	return [][]string{
		{"UPDATE " + table + " SET value = value + 1" + model("value = value + 1")},
		{fmt.Sprintf(coldInsert, n, 300)},
		{fmt.Sprintf("DELETE FROM %s WHERE id > (SELECT rows / 2 FROM model WHERE number = %d)", table, n) + model("rows = rows / 2"), "VACUUM " + table},
		{"TRUNCATE " + table + model("rows = 0")},
		{fmt.Sprintf("DROP TABLE %s; CREATE TABLE %[1]s (LIKE cold_0 INCLUDING ALL)", table) + model("rows = 0") + "; " + fmt.Sprintf(coldInsert, n, 500)},
		{"REINDEX TABLE " + table},
		{"SELECT 1", "VACUUM FULL " + table},
		{"SELECT 1", "CHECKPOINT"},
	}[r.IntN(8)]
}

// step changes one table and reads another. Either may fail, but not with wrong data.
func (u *upheaval) step(r *rand.Rand) {
	defer u.tries.Add(1)
	statements := coldChange(r, 1+r.IntN(coldTables))
	_, err := u.fork.Try(statements[0] + "; UPDATE model SET value = value + 1 WHERE number = 0")
	if err == nil {
		u.acknowledged.Add(1)
		_, err = u.fork.Try(statements[1:]...)
	}
	if err == nil {
		var right string
		n := 1 + r.IntN(coldTables)
		if right, err = u.fork.Try(fmt.Sprintf(coldQuery, n)); err == nil && right != "t" {
			u.Errorf("cold_%d has the wrong rows", n)
		}
	}
	if err != nil {
		u.failures.Add(1)
	}
}

// startLoad runs pgbench and steps, again and again, until the returned function is called.
func (u *upheaval) startLoad() (stop func()) {
	var stopped atomic.Bool
	var clients sync.WaitGroup
	r := rand.New(rand.NewPCG(u.random.Uint64(), 0))
	clients.Go(func() {
		for !stopped.Load() {
			u.step(r)
		}
	})
	clients.Go(func() {
		for !stopped.Load() {
			// It fails whenever the fork does.
			_ = u.fork.Command(u.Context(), "pgbench", "--no-vacuum", "--transactions", "20", "--rate", "100", u.fork.DSN).Run()
		}
	})
	stop = sync.OnceFunc(func() {
		stopped.Store(true)
		clients.Wait()
	})
	u.Cleanup(stop)
	return stop
}

// await waits for a random few more of some count.
func (u *upheaval) await(count *atomic.Int64) {
	u.Helper()
	goal := count.Load() + 1 + u.random.Int64N(3)
	harness.Eventually(u, "the load", func() bool { return count.Load() >= goal })
}

// faults returns what can happen. Each fault returns what ends it.
func (u *upheaval) faults() map[string]func() (end func()) {
	nothing := func() {}
	return map[string]func() func(){
		"kill the daemon": func() func() {
			harness.Check(u, instant.Kill(u.Context(), u.fork.Dir))
			return nothing
		},
		"kill the server": func() func() {
			harness.Check(u, pg.Stop(u.Context(), u.fork.Dir, syscall.SIGKILL))
			return nothing
		},
		"reboot": func() func() {
			reboot(u.Lab, u.fork.Dir)
			return nothing
		},
		powerCut: func() func() {
			u.disk.cutPower(u.fork.Dir)
			return nothing
		},
		"cut the store": func() func() {
			u.proxy.Set(func(*http.Request) harness.Fault { return harness.Reset })
			return func() { u.proxy.Set(nil) }
		},
		"damage the packs": u.damagePacks,
		"fill the disk": func() func() {
			leave := ballasted(u.Lab, u.disk.dir)
			leave(0)
			return func() { leave(1 << 30) }
		},
		"expire": func() func() {
			u.Must("expire", "--retention", "1s")
			return nothing
		},
	}
}

// damagePacks changes bytes all over every pack, and leaves their indexes.
func (u *upheaval) damagePacks() (mend func()) {
	sound := map[string][]byte{}
	write := func(path string, data []byte) {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		harness.Check(u, err)
		_, err = f.Write(data)
		harness.Check(u, errors.Join(err, f.Close()))
	}
	for _, path := range u.Keys("/data/") {
		if !strings.HasPrefix(filepath.Base(path), "0000") || filepath.Ext(path) != "" {
			continue
		}
		data, err := os.ReadFile(path)
		harness.Check(u, err)
		sound[path] = slices.Clone(data)
		for at := 0; at < len(data)*9/10; at += 1 + u.random.IntN(100_000) {
			data[at]++
		}
		write(path, data)
	}
	return func() {
		for path, data := range sound {
			write(path, data)
		}
	}
}

// Each fork meets every fault in a random order, and begins to fill at a random one of them. Every other
// fork never syncs, so that only the daemon's journal keeps its writes.
func TestInstantForkUnderFaults(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}, Settings: []string{"autovacuum = off"}})
	s.CreateLedger()
	s.Tool("pgbench", "--initialize", "--quiet", "--scale", "2", s.DSN)
	s.SQL("CREATE TABLE model (number int PRIMARY KEY, rows int, value int)", fmt.Sprintf("INSERT INTO model SELECT i, 0, 0 FROM generate_series(0, %d) i", coldTables),
		"CREATE TABLE cold_0 (id int PRIMARY KEY, value int, body text)")
	for n := 1; n <= coldTables; n++ {
		s.SQL(fmt.Sprintf("CREATE TABLE cold_%d (LIKE cold_0 INCLUDING ALL); ", n) + fmt.Sprintf(coldInsert, n, coldRows))
	}
	l.Protect(s)
	random := harness.Rand(t)
	disk := newLoopDisk(l, 400<<20)
	behind, proxy := l.Proxied()
	behind = behind.With("TIDEMARK_STORE_PATIENCE=100ms")

	var failures, whileLacking int64
	for round := range harness.Pick(2, 20) {
		syncs := round%2 == 0
		fork := behind.Recover("fork", "--instant", "--no-fill", "--name", "copy", "--dir", disk.dir+"/copy",
			"--set", "shared_buffers=1MB", "--set", fmt.Sprint("fsync=", syncs), "--set", "full_page_writes=on", "--set", "max_wal_size=48MB").Main()
		expiryAge(l, s)
		u := &upheaval{Lab: l, random: random, fork: fork, proxy: proxy, disk: disk}
		stop := u.startLoad()
		faults := u.faults()
		if !syncs {
			delete(faults, powerCut)
		}
		names := slices.Sorted(maps.Keys(faults))
		random.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		fillAt := len(names) - 1 - random.IntN(3)
		for i, name := range names {
			u.await(&u.acknowledged)
			if i == fillAt {
				harness.Check(t, instant.StartFilling(fork.Dir))
			}
			fill := instant.Inspect(fork.Dir)
			t.Logf("round %d: %s, at %s", round, name, fill)
			if fill.State != instant.Full {
				whileLacking++
			}
			end := faults[name]()
			u.await(&u.tries)
			u.await(&u.tries)
			end()
			// A server that has met a full disk may be about to stop by itself.
			harness.Eventually(t, "the fork to take queries", func() bool {
				behind.Run("forks", "start", "copy")
				_, err := fork.Try("CHECKPOINT")
				return err == nil
			})
		}
		stop()
		failures += u.failures.Load()

		l.Must("forks", "stop", "copy")
		behind.Must("forks", "start", "copy")
		l.Must("forks", "status", "copy", "--wait-full")
		for n := 1; n <= coldTables; n++ {
			fork.Want(fmt.Sprintf(coldQuery, n), "t")
		}
		fork.Want(balancedQuery, "200000|t|t")
		if committed := fork.Int("SELECT value FROM model WHERE number = 0"); committed < u.acknowledged.Load() {
			t.Errorf("%d commits were acknowledged, and %d are there", u.acknowledged.Load(), committed)
		}
		wantSoundFiles(l, fork)
		if words := wrongPage.FindString(fork.Log()); words != "" || t.Failed() {
			t.Fatalf("the log has %q:\n%s", words, fork.Log())
		}
		l.Must("forks", "delete", "copy", "--yes")
	}
	t.Logf("%d faults met a fork that lacked pages, and %d steps failed", whileLacking, failures)
	if failures == 0 || whileLacking == 0 {
		t.Error("the faults had no effect")
	}
}
