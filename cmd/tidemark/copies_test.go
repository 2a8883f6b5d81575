package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// pair is a repository with the nodes a and b, and a mirror of it.
type pair struct {
	*testing.T
	first, mirror repo.Formation
}

func pairTime(hour int) time.Time { return time.Date(2026, 1, 1, hour, 0, 0, 0, time.UTC) }

func (p *pair) ok(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func newPair(t *testing.T, keys ...repo.Key) *pair {
	p := &pair{T: t}
	first, err := repo.Create(t.Context(), store.NewDir(t.TempDir()), keys...)
	p.ok(err)
	other, err := first.At(t.Context(), store.NewDir(t.TempDir()), true)
	p.ok(err)
	p.first, p.mirror = first.Formation("default"), other.Formation("default")
	for _, name := range []repo.NodeName{"a", "b"} {
		s := p.first.Node(name).System(7)
		p.ok(s.Arrival().Create(t.Context(), repo.Arrival{Time: pairTime(1)}))
		p.ok(s.Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: 1 << 20}))
		p.ok(s.Memberships().Record("1").Create(t.Context(), repo.Membership{Timeline: 1}))
		p.cover(s, 1, 1, 1)
	}
	return p
}

// cover writes what an agent does that runs at some hour.
func (p *pair) cover(s repo.System, generation repo.Generation, t wal.Timeline, hour int) {
	p.ok(s.Lease().Set(p.Context(), repo.Lease{Generation: generation, State: repo.Offline, Since: pairTime(hour)}))
	p.ok(s.JournalPart(repo.JournalRef{Generation: generation, Sequence: 1, Timeline: t}).Set(p.Context(), repo.JournalPart{Marks: []repo.Mark{{Time: pairTime(hour)}}}))
}

// restore archives timeline 2 of node a, begun at some hour.
func (p *pair) restore(into repo.Formation, hour int) {
	comment, err := wal.Origin{Created: pairTime(hour)}.Comment()
	p.ok(err)
	s := into.Node("a").System(7)
	p.ok(s.PutHistory(p.Context(), 2, []byte("1\t0/100\trestored\n"+comment)))
	p.cover(s, 5, 2, hour)
}

func (p *pair) feed(nodes ...repo.NodeName) (err error) {
	for _, name := range nodes {
		k := &mirror.Keeper{Node: p.first.Node(name), Store: store.NewDir(p.mirror.Repo.String())}
		err = errors.Join(err, k.Finish(p.Context()))
	}
	return err
}

func (p *pair) path(key string) string { return filepath.Join(p.first.Repo.String(), key) }

func (p *pair) want(status int, says string, args ...string) {
	p.Helper()
	var out strings.Builder
	args = slices.Concat([]string{"tidemark"}, args, []string{"--repo", p.first.Repo.String(), "--mirror", p.mirror.Repo.String()})
	if got := run(p.Context(), args, &out, &out); got != status || !strings.Contains(out.String(), says) {
		p.Fatalf("%q gave %d, and should give %d and say %q:\n%s", args, got, status, says, &out)
	}
}

// timelines are those of node a that a recovery sees.
func (p *pair) timelines() []wal.Timeline {
	r, err := tidemark.Open(p.Context(), tidemark.Config{Repository: p.first.Repo.String(), Mirrors: []string{p.mirror.Repo.String()}})
	p.ok(err)
	f, err := accessOf(r).Formation(p.Context())
	p.ok(err)
	timelines, err := f.Node("a").System(7).Timelines(p.Context())
	p.ok(err)
	return timelines
}

func TestARehearsalInAMirrorStaysThere(t *testing.T) {
	p := newPair(t)
	p.ok(p.feed("a", "b"))
	p.restore(p.mirror, 2)
	if len(p.timelines()) != 1 {
		t.Error("a restore after the formation's end is its real successor")
	}
	p.cover(p.first.Node("a").System(7), 1, 1, 3)
	p.ok(os.Remove(p.path(p.first.Node("b").Lease().Key()))) // so that there is something to mend
	p.want(1, "gone its own way", "verify", "--repair")
	if len(p.timelines()) != 0 {
		t.Error("a recovery would follow the rehearsal's timeline")
	}
	p.want(0, "gone its own way", "status")

	p.restore(p.first, 4)
	if err := p.feed("a"); !errors.Is(err, repo.ErrMirrorDiverged) {
		t.Errorf("mixing two timelines of one number gave %v", err)
	}
}

func TestAMirrorKnowsOfNodesThatDoNotFeedIt(t *testing.T) {
	p := newPair(t)
	p.ok(p.feed("a"))
	if nodes, err := p.mirror.Nodes(t.Context()); len(nodes) != 2 {
		t.Errorf("it has the nodes %v (%v), and would pass for the whole formation", nodes, err)
	}
}

func TestRepairDoesNotRetireANodeThatIsBack(t *testing.T) {
	p := newPair(t)
	b := p.first.Node("b")
	p.ok(b.Retirement().Set(t.Context(), repo.Retirement{Time: pairTime(2)}))
	p.ok(p.feed("a", "b"))
	p.ok(b.Retirement().Delete(t.Context()))
	p.cover(b.System(7), 2, 1, 3)
	p.ok(os.Truncate(p.path(b.System(7).Info().Key()), 5))
	p.want(0, "repaired", "verify", "--repair")
	p.ok(p.feed("a"))
	for _, f := range []repo.Formation{p.first, p.mirror} {
		if _, _, err := f.Node("b").Retirement().Get(t.Context()); !errors.Is(err, store.ErrNotFound) {
			t.Errorf("it is retired in %s (%v)", f.Repo, err)
		}
	}
}

func TestVerifyFindsAndMendsWhatNothingPointsTo(t *testing.T) {
	p := newPair(t)
	a := p.first.Node("a")
	pause := a.Pauses().Record("1")
	p.ok(pause.Create(t.Context(), repo.Pause{}))
	p.ok(a.Retirement().Set(t.Context(), repo.Retirement{Time: pairTime(2)}))
	p.ok(p.feed("a", "b"))
	p.want(0, "", "verify")
	mend := func(key string) {
		t.Helper()
		p.want(1, key, "verify")
		p.want(0, "", "verify", "--repair")
	}
	for _, key := range []string{a.Arrival().Key(), a.Retirement().Key(), pause.Key()} {
		p.ok(os.Truncate(p.path(key), 5))
		mend(key)
	}
	membership := a.System(7).Memberships().Record("1").Key()
	p.ok(os.Remove(p.path(membership)))
	mend(membership)
	arrival := p.first.Node("b").Arrival().Key()
	p.ok(os.RemoveAll(filepath.Dir(p.path(arrival))))
	mend(arrival)
}

func TestTheCheckTellsOfADamagedMirror(t *testing.T) {
	p := newPair(t)
	p.ok(p.feed("a", "b"))
	p.ok(os.Truncate(filepath.Join(p.mirror.Repo.String(), p.mirror.Node("a").Arrival().Key()), 5))
	p.want(1, "damaged", "verify")
	p.want(2, p.mirror.Repo.String()+" is damaged", "status", "--check") // critical, for want of a backup
}

func TestALostEncryptedRepositoryIsNotBegunAgainInTheClear(t *testing.T) {
	text, err := repo.NewKeyFile()
	keys, errParse := repo.ParseKeyFile(text)
	p := newPair(t, keys...)
	p.ok(errors.Join(err, errParse, os.RemoveAll(p.path(""))))
	p.want(1, "verify --repair", "backup", "--source", "host="+t.TempDir())
}

func TestWALIsNotPushedIntoTheDataDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	var out strings.Builder
	status := run(t.Context(), []string{"tidemark", "wal-push", "--repo", "backups", "pg_wal/000000010000000000000001"}, &out, &out)
	if status != exitUsage || !strings.Contains(out.String(), "inside the data directory") {
		t.Errorf("it gave %d: %s", status, &out)
	}
}
