package retention_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/retention"
)

var unset repo.KeepCounts

func weekly(n int) repo.KeepCounts { return repo.KeepCounts{Weekly: &n} }

func TestCalendarKeepsOneMomentOfEachPeriod(t *testing.T) {
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := newCalendar(t, nodes)
			c.run(36, repo.KeepCounts{Weekly: new(3), Monthly: new(2), Yearly: new(1)})
			c.wantPeriods("2020", "2020-01", "2020-02", "2020-W04", "2020-W05", "2020-W06")
			c.wantSound(c.Formation)

			// These are 1 January, two Mondays and 1 February. The window needs the last four days.
			for i, backups := range c.backups {
				for _, b := range backups {
					if want := slices.Contains([]int{0, 19, 26, 31}, i) || i >= 32; c.has(b) != want {
						t.Errorf("backup %s of day %d is there: %v", b.ID, i, !want)
					}
				}
			}
			// Each day has a segment for each backup and two more. The last of those is not needed for any moment.
			old := c.backups[19][0]
			s := c.nodes[0].System
			objects, err := s.ListWAL(t.Context())
			c.Must(err)
			for _, o := range objects {
				if o.Start < c.backups[20][0].WAL.Start && o.Start >= old.WAL.Start+wal.LSN(nodes)*segment {
					t.Errorf("nothing needs %s", s.WALKey(o))
				}
			}
		})
	}
}

func TestCountsChangeOnlyWhenTheyAreGiven(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	c.run(20, weekly(4))
	c.run(7, unset)
	c.wantPeriods("2020-W01", "2020-W02", "2020-W03", "2020-W04")

	// The node that asks for most has its way, and one whose wish cannot be read keeps all.
	for i, n := range c.nodes {
		c.Must(n.System.Policy().Set(t.Context(), repo.Policy{Seconds: 3 * daySeconds, Keep: weekly(3 - 2*i)}))
	}
	mend := c.Corrupt(c.nodes[0].System.Policy().Key())
	c.expire(unset)
	c.wantPeriods("2020-W01", "2020-W02", "2020-W03", "2020-W04", "2020-W05")
	mend()
	dry := c.options(unset)
	dry.DryRun = true
	before := c.Memory.Keys()
	planned, err := retention.Expire(t.Context(), dry)
	if c.Must(err); !slices.Equal(before, c.Memory.Keys()) {
		t.Error("a dry run changed the repository")
	}
	if done := c.expire(unset); len(done[0].Backups) != 2 || !slices.Equal(planned[0].Backups, done[0].Backups) {
		t.Errorf("the dry run reported %+v, and the expiry %+v", planned, done)
	}
	c.wantPeriods("2020-W03", "2020-W04", "2020-W05")
	c.wantSound(c.Formation)

	c.expire(weekly(0))
	if left := slices.Concat(c.keys("/kept"), c.keys("/trimmed/")); len(left) > 0 || c.has(c.backups[12][0]) {
		t.Errorf("left are %q", left)
	}
	c.wantSound(c.Formation)
}

func TestWeeksOfCorruptBackupsWearNothingAway(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(12, weekly(2))
	for range 15 {
		c.day(func(b *repo.Backup) { b.Corrupt = 1 })
		c.expire(weekly(2))
	}
	c.wantPeriods("2020-W01", "2020-W02")
	c.run(1, weekly(2))
	c.wantPeriods("2020-W02", "2020-W05")
}

func TestADamagedWeeklyBackupIsReplacedWhileThatIsPossible(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(2, weekly(1))
	c.Delete(c.nodes[0].PackKey(c.backups[0][0]))
	c.damage(c.Formation)
	c.expire(weekly(1))
	if kept := c.status(c.Formation).Kept; len(kept) != 1 || kept[0].Backup != c.backups[1][0].ID {
		t.Errorf("kept are %+v", kept)
	}
}

func TestAMomentFromBeforeTheOtherAgentsCameIsReplaced(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.pass(10)
	alone := c.nodes[0].Backup(archivetest.At(c.second))
	c.expire(weekly(9))
	c.wantPeriods("2020-W01")
	c.nodes = append(c.nodes, c.Node("second"))
	c.run(6, weekly(9))
	c.wantPeriods("2020-W01", "2020-W02")
	if c.wantSound(c.Formation); c.has(alone) {
		t.Error("the first node's own backup is still there")
	}
}

func TestKeptMomentsOutlastAFailoverAndANode(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	c.run(1, weekly(9))
	c.pass(1)
	last := c.nodes[1].Commit(archivetest.At(c.second))
	c.nodes[1].Ship(archivetest.At(c.second))
	c.nodes[1].Promote(last)
	c.day()
	// The second node reaches this moment from a backup on its first timeline.
	c.pin(c.backups[1][0])
	c.Must(retention.Retire(t.Context(), c.Formation, "node1", false))
	both := c.nodes
	spanning := len(c.spanning)
	c.nodes = both[:1]
	c.run(7, unset)
	c.nodes = both
	c.spanning = c.spanning[:spanning]
	kept := c.status(c.Formation).Kept
	for _, k := range kept {
		p, err := c.plan(c.Formation, target.EndOfBackup{ID: k.Backup})
		c.Must(err)
		c.wantConsistent(p)
	}
	if damage := c.damage(c.Formation); len(kept) != 2 || kept[1].Nodes[1].Timeline != 2 || len(damage) > 0 {
		t.Errorf("kept are %+v, and verify finds %+v", kept, damage)
	}
}

func TestPinOfTheFirstNodeNeedsEarlierBackupsOfTheOthers(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	c.run(3, unset)
	pinned := c.backups[2][0]
	k := c.pin(pinned)
	if again := c.pin(pinned); again.Name != k.Name || !k.Uses(c.backups[1][1].ID) {
		t.Fatalf("the pins are %+v and %+v", k, again)
	}
	c.run(8, unset)
	c.wantPeriods("")
	c.wantSound(c.Formation)

	// The other node's backup has no moment of its own any longer, so it leads to the pinned one.
	p, err := c.plan(c.Formation, target.EndOfBackup{ID: c.backups[1][1].ID})
	if err != nil || p.TargetTime.Before(pinned.Finished) || !strings.Contains(p.Notes[len(p.Notes)-1], "after its end") {
		t.Errorf("it is planned as %+v, %v", p, err)
	}
	if result, err := keep.Unpin(t.Context(), c.Formation, c.backups[1][1].ID); err != nil || result.Released != 0 || len(result.Still) != 1 {
		t.Errorf("unpinning the other gave %+v, %v", result, err)
	}
	_, err = keep.Unpin(t.Context(), c.Formation, pinned.ID)
	c.Must(err)
	c.wantSound(c.Formation)
	if c.expire(unset); c.has(pinned) || c.has(c.backups[1][1]) {
		t.Error("the backups are still there")
	}
	c.wantSound(c.Formation)
}

// While the earlier backups are there, they prove the cut at a backup's very end. That proof would not last.
func TestAPinAmidTwoPhaseCommitsNeedsNoEarlierBackup(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	c.run(1, unset)
	c.pass(60)
	c.nodes[0].Prepare("split", archivetest.At(c.second))
	c.pass(1)
	c.nodes[0].Backup(archivetest.At(c.second))
	pinned := c.nodes[1].Backup(archivetest.At(c.second))
	c.nodes[0].CommitPrepared("split", archivetest.At(c.second))
	c.pass(1)
	c.nodes[1].Prepare("other", archivetest.At(c.second))
	c.nodes[1].CommitPrepared("other", archivetest.At(c.second))
	c.work()
	if k := c.pin(pinned); !k.Time.After(pinned.Finished) {
		t.Errorf("the pin is %+v", k)
	}
	c.run(6, unset)
	c.wantSound(c.Formation)
}

func TestLossesOfKeptObjectsAreFound(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	c.run(10, weekly(3))
	old := c.status(c.Formation).Kept[0]
	part := old.Nodes[0]
	s := c.nodes[0].System
	objects, err := s.ListWAL(t.Context())
	c.Must(err)
	last := objects[slices.IndexFunc(objects, func(o repo.WALObject) bool { return o.Contains(part.WAL.End - 1) })]
	for _, key := range []string{s.WALKey(last), s.Backups().Record(string(part.Backup)).Key(), c.nodes[0].PackKey(c.backups[0][0])} {
		mend := c.Corrupt(key)
		c.Delete(key)
		if damage := c.damage(c.Formation); len(damage) == 0 || c.status(c.Formation).Kept[0].Usable {
			t.Errorf("without %s, verify finds %+v", key, damage)
		}
		mend()
		c.damage(c.Formation)
	}
	c.wantSound(c.Formation)
}

func TestAGapAfterAKeptBackupInTheWindowIsFound(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(2, weekly(1))
	objects, err := c.nodes[0].System.ListWAL(t.Context())
	c.Must(err)
	second := slices.IndexFunc(objects, func(o repo.WALObject) bool { return o.Start >= c.backups[0][0].WAL.End.Floor(segment)+segment })
	c.Delete(c.nodes[0].System.WALKey(objects[second]))
	if gaps := c.status(c.Formation).Nodes[0].Gaps; len(gaps) != 1 {
		t.Errorf("the gaps are %v", gaps)
	}
}

func TestALostRecordKeepsItsBackup(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(2, unset)
	b := c.backups[0][0]
	k := c.pin(b)
	c.run(6, unset)
	c.Delete(c.Formation.KeptMoment(k.Name).Key())
	if notes := c.expire(unset)[0].Notes; !c.has(b) || len(notes) != 1 || len(c.damage(c.Formation)) != 1 {
		t.Fatalf("the notes are %q, and verify finds %+v", notes, c.damage(c.Formation))
	}
	// This is what the note advises.
	c.pin(b)
	_, err := keep.Unpin(t.Context(), c.Formation, b.ID)
	c.Must(err)
	c.run(5, unset)
	c.wantPeriods("")
	c.wantSound(c.Formation)
}

// A pin that succeeds holds, at whatever point of an expiry of its backup it comes.
func TestPinBesideExpiry(t *testing.T) {
	t.Parallel()
	held := 0
	for at := 0; ; at++ {
		c := newCalendar(t, 1)
		for range 5 {
			c.day()
		}
		b := c.backups[0][0]
		writes := 0
		var pinErr error
		r, err := repo.Open(t.Context(), &storetest.Faulty{Store: c.Memory, Before: func(_ context.Context, op storetest.Op) error {
			if op.Method == "Delete" {
				if writes == at {
					_, _, pinErr = keep.Pin(t.Context(), c.Formation, b.ID, "")
				}
				writes++
			}
			return nil
		}})
		c.Must(err)
		o := c.options(unset)
		o.Formation = r.Formation(c.Formation.Name)
		_, err = retention.Expire(t.Context(), o)
		c.Must(err)
		if writes <= at {
			break
		}
		if c.has(b) != (pinErr == nil) {
			t.Fatalf("before delete %d the pin gave %v, and the backup is there: %v", at, pinErr, c.has(b))
		}
		if pinErr == nil {
			held++
		}
		c.expire(unset)
		c.wantSound(c.Formation)
	}
	if held == 0 {
		t.Error("no pin came in time")
	}
}

func TestMirrorKeepsWhatTheRepositoryDoes(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	memory := new(storetest.Memory)
	spare, err := c.Repo.At(t.Context(), memory, true)
	c.Must(err)
	copied := spare.Formation(c.Formation.Name)
	follow := func() {
		memory.SetTime(archivetest.At(c.second))
		_, err := mirror.Fill(t.Context(), c.Formation, spare, nil)
		c.Must(err)
	}
	expireMirror := func() {
		o := c.options(unset)
		o.Formation = copied
		o.Policies = c.Formation
		_, err := retention.Expire(t.Context(), o)
		c.Must(err)
	}
	for range 5 {
		c.day()
	}
	follow()
	// The mirror is expired before it has heard of the pin.
	pinned := c.backups[0][1]
	c.pin(pinned)
	expireMirror()
	_, err = c.plan(copied, target.EndOfBackup{ID: pinned.ID})
	c.Must(err)
	for range 9 {
		c.run(1, weekly(2))
		follow()
		expireMirror()
	}
	if kept := c.status(copied).Kept; len(kept) != 3 {
		t.Fatalf("the mirror keeps %+v", kept)
	}
	c.wantSound(copied)

	_, err = keep.Unpin(t.Context(), c.Formation, pinned.ID)
	c.Must(err)
	expireMirror()
	if _, err := c.plan(copied, target.EndOfBackup{ID: pinned.ID}); err == nil {
		t.Error("the mirror still has the backup")
	}
	c.wantSound(copied)
}
