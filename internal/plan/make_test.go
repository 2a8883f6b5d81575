package plan

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

var at = archivetest.At

func atTime(second int) Request { return Request{Target: target.AtTime{Time: at(second)}} }

func load(t archivetest.T, a *archivetest.Archive) *catalog.Formation {
	t.Helper()
	f, err := catalog.LoadFormation(t.Context(), a.Formation)
	a.Must(err)
	return f
}

// mustPlan makes a plan, which must also pass the check of a saved one.
func mustPlan(t archivetest.T, a *archivetest.Archive, r Request) *Plan {
	t.Helper()
	p, err := Make(t.Context(), load(t, a), r)
	if err == nil {
		err = p.Check(a.Repo)
	}
	if err != nil {
		t.Fatalf("plan %v: %v", r.Target, err)
	}
	return p
}

func mustRefuse(t *testing.T, a *archivetest.Archive, r Request, text string) {
	t.Helper()
	_ = refusal(t, a, r, text)
}

// refusal returns the error of a request, which must contain a text.
func refusal(t *testing.T, a *archivetest.Archive, r Request, text string) error {
	t.Helper()
	p, err := Make(t.Context(), load(t, a), r)
	if p != nil || err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("plan %v: got the error %v, want one with %q and no plan", r.Target, err, text)
	}
	return err
}

func wantStops(t *testing.T, p *Plan, want ...wal.LSN) {
	t.Helper()
	var got []wal.LSN
	for _, n := range p.Nodes {
		got = append(got, n.Stop)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the stops are %v, want %v", got, want)
	}
}

func wantNote(t *testing.T, p *Plan, text string) {
	t.Helper()
	if !strings.Contains(strings.Join(p.Notes, "\n"), text) {
		t.Errorf("the notes are %q, want one with %q", p.Notes, text)
	}
}

func position(n *archivetest.Node, r archivetest.Record, second int) Position {
	return Position{Node: n.System.Name, System: n.System.ID, Timeline: 1, LSN: r.LSN, Time: at(second)}
}

func TestEachKindOfTarget(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(at(10))
	first := n.Commit(at(20))
	point := n.RestorePoint("release", at(25))
	second := n.Commit(at(30))
	third := n.Commit(at(40))
	n.Ship(at(50))

	for name, c := range map[string]struct {
		target target.Target
		last   archivetest.Record
		time   time.Time
	}{
		"latest":               {target.Latest{}, third, at(50)},
		"a commit's time":      {target.AtTime{Time: at(30)}, second, at(30)},
		"just before a commit": {target.AtTime{Time: at(30).Add(-time.Microsecond)}, point, at(30).Add(-time.Microsecond)},
		"the window's end":     {target.AtTime{Time: at(50)}, third, at(50)},
		"present":              {Present{Time: at(35)}, second, at(35)},
		"present, less stored": {Present{Time: at(55), Covered: map[repo.NodeName]time.Time{"main": at(35)}}, second, at(55)},
		"restore point":        {target.AtRestorePoint{Name: "release"}, point, at(25)},
		"a record's LSN":       {target.BeforeLSN{LSN: point.LSN}, first, at(20)},
		"an LSN in a record":   {target.BeforeLSN{LSN: second.LSN + 1}, second, at(30)},
		"the last LSN":         {target.BeforeLSN{LSN: third.End}, third, at(50)},
		"position":             {Before{position(n, third, 40)}, second, at(40).Add(-time.Microsecond)},
	} {
		t.Run(name, func(t *testing.T) {
			p := mustPlan(t, a, Request{Target: c.target})
			wantStops(t, p, c.last.End)
			if got := p.Nodes[0].LastRecord; got != c.last.LSN || !p.TargetTime.Equal(c.time) {
				t.Errorf("the last record is at %s and the time is %s, want %s and %s", got, p.TargetTime, c.last.LSN, c.time)
			}
		})
	}
}

func TestRequestsThatAreRefused(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(at(10))
	n.RestorePoint("twice", at(20))
	n.RestorePoint("twice", at(21))
	n.Ship(at(50))

	for _, c := range []struct {
		request Request
		text    string
	}{
		{Request{}, "there is no target"},
		{Request{Target: target.Now{}}, "target.Now cannot be used here"},
		{Request{Target: target.BeforeDrop{Name: "orders"}}, "target.BeforeDrop cannot be used here"},
		{Request{Target: target.BeforeXID{XID: 1001}}, "target.BeforeXID cannot be used here"},
		{Request{Target: Saved{Plan: &Plan{}}}, "plan.Saved cannot be used here"},
		{Request{Target: &target.AtTime{Time: at(20)}}, "*target.AtTime cannot be used here"},
		{Request{Target: target.AtTime{}}, "has no time"},
		{Request{Target: Present{}}, "has no time"},
		{Request{Target: Before{}}, "has no position"},
		{Request{Target: Saved{}}, "has no plan"},
		{Request{Target: target.AtRestorePoint{Name: "twice"}}, "several restore points"},
		{Request{Target: target.Latest{}, Scope: Scope{Only: "other"}}, `has no node "other"`},
		{Request{Target: target.Latest{}, Scope: Scope{Without: catalog.LeftOut{"other"}}}, "--without: "},
		{Request{Target: target.Latest{}, Backups: []repo.BackupID{"other"}}, `has no backup "other"`},
	} {
		if err := refusal(t, a, c.request, c.text); IsOutside(err) {
			t.Errorf("%q counts as outside the window", err)
		}
	}
}

func TestTargetsOutsideTheWindow(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	mustRefuse(t, a, Request{Target: target.Latest{}}, "nothing to recover yet; node main has no usable backup")
	early := n.RestorePoint("early", at(5))
	n.Backup(at(10))
	n.RestorePoint("kept", at(15))
	n.Ship(at(20))
	n.RestorePoint("lost", at(25))
	gap := n.Gap()
	n.Backup(at(30))
	n.Ship(at(40))

	window := fmt.Sprintf("; choose a time from %s to %s, or from %s to %s", Stamp(at(10)), Stamp(at(20)), Stamp(at(30)), Stamp(at(40)))
	for _, c := range []struct {
		target target.Target
		text   string
	}{
		{target.AtTime{Time: at(10).Add(-time.Microsecond)}, "is before the oldest backup"},
		{target.AtTime{Time: at(20).Add(time.Microsecond)}, "falls in a gap in the archive"},
		{target.AtTime{Time: at(30).Add(-time.Microsecond)}, "falls in a gap in the archive"},
		{target.AtTime{Time: at(40).Add(time.Microsecond)}, "is past the stored WAL"},
		{target.AtTime{Time: time.Now().Add(time.Hour)}, "is in the future"},
		{target.BeforeLSN{LSN: early.LSN}, "is outside what node main can reach"},
		{target.BeforeLSN{LSN: gap.Start + 8}, "is outside what node main can reach"},
		{target.BeforeLSN{LSN: n.Position() + 8}, "is outside what node main can reach"},
		{target.AtRestorePoint{Name: "early"}, `it has "kept"`},
		{target.AtRestorePoint{Name: "lost"}, `it has "kept"`},
		{Before{position(n, early, 5)}, "no backup is old enough"},
	} {
		err := refusal(t, a, Request{Target: c.target}, c.text)
		if !IsOutside(err) || !strings.HasSuffix(err.Error(), window) {
			t.Errorf("%v: %v does not give the window", c.target, err)
		}
	}
	wantStops(t, mustPlan(t, a, atTime(20)), gap.Start)
	wantStops(t, mustPlan(t, a, atTime(30)), n.Position())
}

func TestLatestSaysThatItEndsAtAGap(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(at(10))
	gap := n.Gap()
	n.Commit(at(20))
	n.Ship(at(30))
	p := mustPlan(t, a, Request{Target: target.Latest{}})
	wantStops(t, p, gap.Start)
	wantNote(t, p, "the archive has later WAL")
}

func TestChoiceOfBackup(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	var ids []repo.BackupID
	for i, corrupt := range []int{0, 0, 1, 0} {
		ids = append(ids, n.Backup(at(10+10*i), func(b *repo.Backup) { b.Corrupt = corrupt }).ID)
		n.Commit(at(15 + 10*i))
	}
	n.Ship(at(50))
	a.Corrupt(n.System.SourceInfo(ids[3]).Key())

	for name, c := range map[string]struct {
		second       int
		named, avoid []repo.BackupID
		want         int
		note         string
	}{
		"the only one":            {second: 14, want: 0},
		"the newest":              {second: 24, want: 1},
		"not a corrupt one":       {second: 34, want: 1},
		"not an avoided one":      {second: 24, avoid: ids[1:2], want: 0},
		"a corrupt one, if alone": {second: 34, avoid: ids[:2], want: 2, note: "no sound backup is old enough"},
		"a named one":             {second: 34, named: ids[:1], want: 0},
		"a named corrupt one":     {second: 34, named: ids[2:3], want: 2, note: "corrupt on the source"},
		"not a damaged one":       {second: 44, want: 1, note: "using an earlier backup"},
	} {
		t.Run(name, func(t *testing.T) {
			r := atTime(c.second)
			r.Backups = c.named
			r.Avoid = c.avoid
			p := mustPlan(t, a, r)
			if got := p.Nodes[0].Backup; got != ids[c.want] {
				t.Errorf("the backup is %s, want %s", got, ids[c.want])
			}
			wantNote(t, p, c.note)
		})
	}

	early := target.AtTime{Time: at(14)}
	mustRefuse(t, a, Request{Target: early, Backups: ids[1:2]}, "does not lead to the target")
	mustRefuse(t, a, Request{Target: early, Backups: ids[:2]}, "name one backup for a node")
	mustRefuse(t, a, Request{Target: early, Avoid: ids[:1]}, "no backup is old enough")
}

func TestTimelines(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	shared := n.Backup(at(10))
	common := n.Commit(at(20))
	n.Commit(at(30))
	n.Backup(at(35)) // This one is not an ancestor of timeline 2.
	abandoned := n.Commit(at(40))
	n.Ship(at(60))
	n.Promote(common)
	promoted := n.Commit(at(50))
	n.Ship(at(70))

	for _, c := range []struct {
		second      int
		asked, want wal.Timeline
		last        archivetest.Record
	}{{25, 0, 1, common}, {45, 0, 1, abandoned}, {55, 0, 2, promoted}, {55, 1, 1, abandoned}, {45, 2, 1, common}} {
		r := atTime(c.second)
		r.Timeline = c.asked
		got := mustPlan(t, a, r).Nodes[0]
		if got.Timeline != c.want || got.Stop != c.last.End || got.NewTimeline != 3 || (got.Backup == shared.ID) == (c.last == abandoned) {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
	mustRefuse(t, a, Request{Target: target.AtTime{Time: at(65)}, Scope: Scope{Timeline: 1}}, "is not on timeline 1")
}

func TestTheStopIsBeforeADropThatHasNotCommitted(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(at(10))
	xid := n.NewXID()
	const dropDatabase = 0x20
	removal := n.Append(wal.RmgrDatabase, dropDatabase, xid, archivetest.MainData([]byte{5, 0, 0, 0}))
	n.CommitXID(xid, at(20))
	n.Ship(at(30))
	wantStops(t, mustPlan(t, a, atTime(19)), removal.LSN)
	wantStops(t, mustPlan(t, a, atTime(20)), n.Position())
}

func TestTheStopHoldsExactlyTheCommitsUpToTheTime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := archivetest.New(t)
		n := a.Node("main")
		backups := []repo.Backup{n.Backup(at(10))}
		commits := map[archivetest.Record]int{}
		var journal []string
		now := 10
		for range rapid.IntRange(1, 25).Draw(t, "steps") {
			now += rapid.IntRange(0, 2).Draw(t, "seconds")
			switch rapid.SampledFrom([]string{"commit", "commit", "commit", "abort", "fill", "ship", "switch", "backup"}).Draw(t, "step") {
			case "commit":
				commits[n.Commit(at(now))] = now
			case "abort":
				n.Abort(at(now))
			case "fill":
				n.Fill(rapid.IntRange(0, 3*wal.PageSize).Draw(t, "size"))
			case "ship":
				journal = append(journal, n.Ship(at(now)).JournalKey)
				now++ // A mark promises that no later commit has its time.
			case "switch":
				n.SwitchSegment()
			case "backup":
				backups = append(backups, n.Backup(at(now)))
				now++
			}
		}
		n.Ship(at(now))
		// Where the journal is missing, planning reads the WAL instead.
		if rapid.Bool().Draw(t, "lose journal parts") {
			a.Delete(journal...)
		}

		second := rapid.IntRange(10, now).Draw(t, "target")
		got := mustPlan(t, a, atTime(second)).Nodes[0]
		for record, committed := range commits {
			if held := record.LSN < got.Stop; held != (committed <= second) || held != (record.LSN <= got.LastRecord) {
				t.Fatalf("the stop for second %d is %s, and the commit at %s is of second %d", second, got.Stop, record.LSN, committed)
			}
		}
		for _, b := range slices.Backward(backups) {
			if b.WAL.End <= got.Stop {
				if got.Backup != b.ID || got.Start != b.WAL.Start {
					t.Fatalf("replay starts from %s at %s, want %+v", got.Backup, got.Start, b)
				}
				return
			}
		}
		t.Fatalf("no backup ends by %s", got.Stop)
	})
}

func TestDamagedWALIsAnErrorAndNotAnEarlierStop(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(at(10))
	n.Commit(at(20))
	n.Commit(at(30))
	a.Corrupt(n.Ship(at(40)).WALKeys[0])
	if _, err := Make(t.Context(), load(t, a), atTime(25)); !errors.Is(err, repo.ErrDamaged) {
		t.Errorf("got %v, want damage", err)
	}
}

func TestASavedPlanIsReadBackAndChecked(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(at(10))
	made := mustPlan(t, a, atTime(10))
	saved, err := json.Marshal(made)
	a.Must(err)
	read := func() *Plan {
		p := new(Plan)
		a.Must(json.Unmarshal(saved, p))
		return p
	}
	if got := read(); !reflect.DeepEqual(got, made) {
		t.Errorf("read %+v, want %+v", got, made)
	}
	for name, edit := range map[string]func(*Plan){
		"format":     func(p *Plan) { p.Format++ },
		"repository": func(p *Plan) { p.Repository = "other" },
		"no nodes":   func(p *Plan) { p.Nodes = nil },
		"name":       func(p *Plan) { p.Nodes[0].Name = "a/b" },
		"no history": func(p *Plan) { p.Nodes[0].History = nil },
		"timeline":   func(p *Plan) { p.Nodes[0].Timeline++ },
		"start":      func(p *Plan) { p.Nodes[0].Start = p.Nodes[0].Stop },
		"stop":       func(p *Plan) { p.Nodes[0].Stop-- },
	} {
		p := read()
		edit(p)
		if p.Check(a.Repo) == nil {
			t.Errorf("%s: the changed plan passes", name)
		}
	}
}

func TestAClockThatWasSetBack(t *testing.T) {
	for name, c := range map[string]struct {
		stamped int // the time on a commit that really came before the target
		held    bool
		note    string
	}{
		"a little": {40, false, "came twice; the first is used"},
		"a lot":    {4000, true, "its clock was ahead for a while"},
	} {
		t.Run(name, func(t *testing.T) {
			a := archivetest.New(t)
			n := a.Node("main")
			n.Backup(at(10))
			want := n.Commit(at(c.stamped))
			n.Ship(at(20))
			n.Ship(at(21))
			late := n.Commit(at(35))
			if c.held {
				want = late
			}
			n.Ship(at(50))
			p := mustPlan(t, a, atTime(30))
			wantStops(t, p, want.LSN)
			wantNote(t, p, c.note)
		})
	}
}
