package mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const segmentSize = 1 << 20

// fixture is a repository with one node, and a store for its mirror.
type fixture struct {
	*testing.T
	source *storetest.Memory
	target *targetStore
	system repo.System

	ref  repo.JournalRef
	part repo.JournalPart
}

// targetStore can be made to fail after a number of writes.
type targetStore struct {
	storetest.Memory
	writesLeft atomic.Int64
}

var errOutage = errors.New("the store is down")

func (s *targetStore) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	if s.writesLeft.Add(-1) < 0 {
		return "", errOutage
	}
	return s.Memory.Put(ctx, key, data, cond)
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// newFixture has two backups, the WAL around them, and one record of each plain kind.
func newFixture(t *testing.T) *fixture {
	f := &fixture{T: t, source: new(storetest.Memory), target: new(targetStore)}
	f.restoreTarget()
	ctx := t.Context()
	r, err := repo.Create(ctx, f.source)
	f.ok(err)
	s := r.Formation("default").Node("main").System(7)
	f.system = s
	f.ok(errors.Join(
		s.Info().Create(ctx, repo.SystemInfo{Version: 17, SegmentSize: segmentSize}),
		s.Arrival().Create(ctx, repo.Arrival{Time: time.Now()}),
		s.Policy().Set(ctx, repo.Policy{Seconds: 60, Since: time.Now()}),
		s.Lease().Set(ctx, repo.Lease{Generation: 1, State: repo.Offline}),
		s.Findings().Set(ctx, repo.Findings{}),
		s.Request().Set(ctx, repo.Request{}),
		s.Audits().Record("a").Create(ctx, repo.Audit{}),
		s.Drills().Record("a").Create(ctx, repo.Drill{}),
		s.Pauses().Record("a").Create(ctx, repo.Pause{}),
		s.Breaks().Record("a").Create(ctx, repo.Break{Timeline: 1, LSN: 1}),
		s.Memberships().Record("a").Create(ctx, repo.Membership{Timeline: 1}),
		s.Configurations().Record("a").Create(ctx, repo.Configuration{}),
	))
	f.part.Stored = segmentSize
	for range 2 {
		f.beginJournalPart()
		f.ship()
		f.backUp()
		f.ship()
	}
	return f
}

func (f *fixture) restoreTarget() { f.target.writesLeft.Store(1 << 30) }

func (f *fixture) beginJournalPart() {
	f.ref = repo.JournalRef{Generation: 1, Sequence: f.ref.Sequence + 1, Timeline: 1, Start: f.part.Stored}
	f.part = repo.JournalPart{Stored: f.part.Stored}
}

// ship stores a segment and its coverage. Mirroring never looks inside WAL, so it holds a few bytes only.
func (f *fixture) ship() {
	o := repo.WALObject{Timeline: 1, Range: wal.Range{Start: f.part.Stored, End: f.part.Stored + segmentSize}}
	f.ok(f.system.PutWAL(f.Context(), o, []repo.Chunk{repo.LZ4.Compress(nil, []byte("wal"))}))
	f.part.Stored = o.End
	f.part.Marks = append(f.part.Marks, repo.Mark{Time: time.Now(), LSN: o.End})
	f.ok(f.system.JournalPart(f.ref).Set(f.Context(), f.part))
}

// packBuffer spares each tiny pack the allocation of a full one.
var packBuffer []byte

// backUp stores a backup that ran during the last segment. Its ID is that segment's number.
func (f *fixture) backUp() {
	ctx := f.Context()
	end := f.part.Stored
	id := repo.BackupID(fmt.Sprint(uint64(end/segmentSize - 1)))
	writer := f.system.NewPack(id, 0, packBuffer)
	writer.Add(repo.LZ4.Compress(nil, []byte("page")), []repo.PageInfo{{Len: 4}})
	pack := writer.Close()
	var err error
	packBuffer, err = writer.Store(ctx)
	f.ok(err)
	_, err = f.system.PutManifest(ctx, id, []repo.Pack{pack}, new(repo.ManifestWriter))
	f.ok(err)
	f.ok(f.system.SourceInfo(id).Create(ctx, repo.SourceInfo{}))
	f.ok(f.system.Backups().Record(string(id)).Create(ctx, repo.Backup{
		ID: id, Timeline: 1, EndTimeline: 1, WAL: wal.Range{Start: end - 200, End: end - 100}, Covered: end,
		Started: time.Unix(int64(end), 0), Finished: time.Now(),
	}))
}

func (f *fixture) mirror() repo.System {
	r, err := f.system.Repo.At(f.Context(), f.target, true)
	f.ok(err)
	return r.Formation("default").Node("main").System(7)
}

func (f *fixture) fill(suspect ...string) Report {
	f.Helper()
	report, err := Fill(f.Context(), f.system.Formation, f.mirror().Repo, suspect)
	f.ok(err)
	return report
}

func (f *fixture) keeper() *Keeper {
	return &Keeper{
		Node: f.system.Node, Store: f.target, Interval: time.Second, Log: slog.New(slog.DiscardHandler),
		Expire: func(context.Context, repo.Formation) {}, Changed: func() {},
	}
}

func (f *fixture) damage(s store.Store, key string) {
	data, _, err := s.Get(f.Context(), key, 1<<20)
	f.ok(err)
	data[len(data)/2] ^= 1
	_, err = s.Put(f.Context(), key, data, store.Condition{})
	f.ok(err)
}

func (f *fixture) mirroredKeys() []string {
	return slices.DeleteFunc(f.source.Keys(), func(key string) bool { return !repo.Mirrored(key) })
}

// differences returns the archive's keys that the mirror lacks or has with other bytes.
func (f *fixture) differences() []string {
	return slices.DeleteFunc(f.mirroredKeys(), func(key string) bool {
		ours, _, _ := f.source.Get(f.Context(), key, 1<<20)
		theirs, _, _ := f.target.Get(f.Context(), key, 1<<20)
		return bytes.Equal(ours, theirs)
	})
}

// writtenBy returns the archive's keys that an action writes to the mirror.
func (f *fixture) writtenBy(action func()) []string {
	before := f.target.Writes()
	action()
	after := f.target.Writes()
	return slices.DeleteFunc(f.mirroredKeys(), func(key string) bool { return after[key] == before[key] })
}

func (f *fixture) wantDifferences(want ...string) {
	f.Helper()
	if got := f.differences(); !slices.Equal(got, want) {
		f.Fatalf("the mirror differs in %q, want %q", got, want)
	}
}

func TestFillAnEmptyCopy(t *testing.T) {
	f := newFixture(t)
	report := f.fill()
	f.wantDifferences()
	// The retention policy is written as a value, and is not counted.
	if want := len(f.mirroredKeys()) - 1; report.Objects != want || report.Bytes == 0 {
		t.Errorf("got %+v, want %d objects", report, want)
	}
	others := slices.DeleteFunc(f.target.Keys(), repo.Mirrored)
	if want := []string{f.system.Lease().Key(), "probe", "tidemark.json"}; !slices.Equal(others, want) {
		t.Errorf("beside the archive the mirror has %q, want %q", others, want)
	}
	l, _, err := f.mirror().Lease().Get(t.Context())
	if err != nil || l.Generation != 0 || l.State != repo.Offline {
		t.Errorf("the mirror's lease is %+v, %v; no one should ever have held it", l, err)
	}
	if written := f.writtenBy(func() { f.fill() }); len(written) > 0 {
		t.Errorf("a second pass wrote %q", written)
	}
}

func TestFillCatchesUp(t *testing.T) {
	f := newFixture(t)
	f.fill()
	f.ship() // The journal part that the mirror has grows, and then is no longer the last.
	f.beginJournalPart()
	f.ship()
	f.backUp()
	f.ok(f.system.Pauses().Record("b").Create(t.Context(), repo.Pause{}))
	f.ok(f.system.Policy().Set(t.Context(), repo.Policy{Seconds: 120, Since: time.Now().Add(time.Second)}))
	want := f.differences()
	if written := f.writtenBy(func() { f.fill() }); !slices.Equal(written, want) {
		t.Errorf("wrote %q, want %q", written, want)
	}
	f.wantDifferences()
}

func TestFillNeverTakesAnythingAway(t *testing.T) {
	f := newFixture(t)
	f.fill()
	before := f.target.Clone()
	f.ok(f.system.Backups().Record("1").Delete(t.Context()))
	f.part.Marks = f.part.Marks[:1]
	f.ok(f.system.JournalPart(f.ref).Set(t.Context(), f.part))
	f.ok(f.system.Policy().Set(t.Context(), repo.Policy{Seconds: 1}))
	f.fill()
	f.source = before
	f.wantDifferences()
}

func TestAnInterruptedFillLeavesNoRecordWithoutItsData(t *testing.T) {
	for writes, done := int64(0), false; !done; writes++ {
		f := newFixture(t)
		to := f.mirror()
		f.target.writesLeft.Store(writes)
		_, err := Fill(t.Context(), f.system.Formation, to.Repo, nil)
		done = err == nil
		if !done && !errors.Is(err, errOutage) {
			t.Fatal(err)
		}
		backups, err := to.Backups().All(t.Context())
		f.ok(err)
		if len(backups) == 1 && backups[0].Name != "3" {
			t.Errorf("after %d writes, the older backup was copied first", writes)
		}
		lacking := f.differences()
		for _, b := range backups {
			needs, err := f.system.Needs(t.Context(), b.Value)
			f.ok(err)
			if at := slices.IndexFunc(needs, func(key string) bool { return slices.Contains(lacking, key) }); at >= 0 {
				t.Errorf("after %d writes, backup %s lacks %s", writes, b.Name, needs[at])
			}
		}
		f.restoreTarget()
		f.fill()
		f.wantDifferences()
	}
}

func TestFillRepairsASuspectObject(t *testing.T) {
	f := newFixture(t)
	f.fill()
	for _, key := range f.mirroredKeys() {
		f.damage(f.target, key)
		f.fill(key)
		f.wantDifferences()
	}
	if written := f.writtenBy(func() { f.fill(f.mirroredKeys()...) }); len(written) > 0 {
		t.Errorf("sound objects were replaced: %q", written)
	}
}

func TestDamageIsNotPassedOn(t *testing.T) {
	f := newFixture(t)
	pack := f.system.PackKey(repo.Pack{Backup: "3"})
	f.damage(f.source, pack)
	if report := f.fill(); !slices.Equal(report.Skipped, []string{pack}) {
		t.Errorf("skipped %q, want the pack", report.Skipped)
	}
	f.wantDifferences(f.system.Backups().Record("3").Key(), pack)
	if slices.Contains(f.target.Keys(), pack) {
		t.Error("the damaged pack was copied")
	}
}

func TestAPieceOfAStoredSegmentIsNotCopied(t *testing.T) {
	f := newFixture(t)
	piece := repo.WALObject{Timeline: 1, Range: wal.Range{Start: 2*segmentSize - 10, End: 2 * segmentSize}}
	f.ok(f.system.PutWAL(t.Context(), piece, []repo.Chunk{repo.LZ4.Compress(nil, []byte("wal"))}))
	f.fill()
	f.wantDifferences(f.system.WALKey(piece))
}

func TestRetirementFollowsTheNode(t *testing.T) {
	f := newFixture(t)
	retired := func() bool { return slices.Contains(f.target.Keys(), f.system.Retirement().Key()) }
	f.ok(f.system.Retirement().Set(t.Context(), repo.Retirement{Time: time.Now()}))
	f.fill()
	f.ok(f.system.Retirement().Delete(t.Context()))
	f.fill()
	if !retired() {
		t.Fatal("the mirror lacks the retirement of a node that has not worked since")
	}
	f.ok(f.system.Lease().Set(t.Context(), repo.Lease{Generation: 2, State: repo.Offline, Since: time.Now().Add(time.Second)}))
	f.fill()
	if retired() {
		t.Error("the node is back at work, and the mirror still has it retired")
	}
}

func TestADivergedMirrorIsLeftAlone(t *testing.T) {
	for name, test := range map[string]struct {
		began    time.Duration // when the mirror's own timeline began, from now
		diverged bool
	}{
		"the formation lived on":    {-time.Hour, true},
		"the formation had stopped": {time.Hour, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.fill()
			file, err := wal.History{
				{Timeline: 1, Range: wal.Range{End: 3 * segmentSize}},
				{Timeline: 2, Range: wal.Range{Start: 3 * segmentSize, End: wal.MaxLSN}, Origin: &wal.Origin{Created: time.Now().Add(test.began)}},
			}.File()
			f.ok(err)
			f.ok(f.mirror().PutHistory(t.Context(), 2, file))
			f.ok(f.mirror().Lease().Set(t.Context(), repo.Lease{Generation: 2, State: repo.Offline}))
			f.ship()
			behind := f.differences()

			err = f.keeper().Finish(t.Context())
			if !test.diverged {
				f.ok(err)
				f.wantDifferences()
				return
			}
			if !errors.Is(err, repo.ErrMirrorDiverged) {
				t.Fatalf("got %v", err)
			}
			f.wantDifferences(behind...)
		})
	}
}

func TestAMirrorInUseAsARepositoryIsRefused(t *testing.T) {
	f := newFixture(t)
	f.ok(f.mirror().Lease().Set(t.Context(), repo.Lease{Generation: 1, State: repo.Live, Expires: time.Now().Add(time.Hour)}))
	if err := f.keeper().Finish(t.Context()); err == nil || !strings.Contains(err.Error(), "using it as its --repo") {
		t.Errorf("got %v", err)
	}
}

func TestKeeperFollowsAndOutlastsAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		k := f.keeper()
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go k.Run(ctx)
		settle := func() {
			k.Wake()
			time.Sleep(10 * time.Second) // The clock is synctest's.
			synctest.Wait()
		}
		settle()
		f.wantDifferences()

		f.ship()
		f.ok(f.system.Configurations().Record("b").Create(ctx, repo.Configuration{}))
		settle()
		f.wantDifferences()

		f.backUp()
		settle()
		f.wantDifferences()

		f.target.writesLeft.Store(0)
		f.ship()
		settle()
		if state := k.State(); state.Failures == 0 || !strings.Contains(state.Problem, errOutage.Error()) {
			t.Errorf("during the outage the state is %+v", state)
		}
		f.restoreTarget()
		settle()
		f.wantDifferences()
		if state := k.State(); state.Problem != "" {
			t.Errorf("after the outage the state is %+v", state)
		}
	})
}
