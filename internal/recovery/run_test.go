package recovery

import (
	"errors"
	"log/slog"
	"reflect"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// noLender lends nothing, since no test here has another host.
type noLender struct{}

func (noLender) Lend() []byte { return nil }

func (noLender) LendToStandby(repo.FormationName, repo.NodeName) []byte { return nil }

func runnerOf(a *archivetest.Archive) Runner {
	return Runner{
		Formation: a.Formation,
		Lender:    noLender{},
		Log:       slog.New(slog.DiscardHandler),
		Progress:  func(progress.Update) {},
		Planned:   func(*plan.Plan) {},
	}
}

// history is one node's archive. Its backups and records are listed in the order of the log.
type history struct {
	*archivetest.Archive
	older   repo.Backup
	first   archivetest.Record
	between archivetest.Record
	newer   repo.Backup
	second  archivetest.Record
	point   archivetest.Record
	third   archivetest.Record
}

func newHistory(t *testing.T) history {
	h := history{Archive: archivetest.New(t)}
	n := h.Node("main")
	h.older = n.Backup(archivetest.At(10))
	h.first = n.Commit(archivetest.At(20))
	h.between = n.Commit(archivetest.At(28))
	h.newer = n.Backup(archivetest.At(30))
	h.second = n.Commit(archivetest.At(40))
	h.point = n.RestorePoint("release", archivetest.At(50))
	h.third = n.Commit(archivetest.At(60))
	n.Ship(archivetest.At(70))
	return h
}

// dryOptions name no directory, and no PostgreSQL that a dry run could consult.
func dryOptions(t *testing.T, to target.Target) Options {
	return Options{Target: to, PGBin: t.TempDir()}
}

func TestPlanForEachTarget(t *testing.T) {
	h := newHistory(t)
	for name, c := range map[string]struct {
		target target.Target
		backup repo.BackupID
		// The replay must include the record at kept, and not the one at lost.
		kept, lost wal.LSN
	}{
		"latest":        {target.Latest{}, h.newer.ID, h.third.LSN, wal.MaxLSN},
		"early time":    {target.AtTime{Time: archivetest.At(25)}, h.older.ID, h.first.LSN, h.between.LSN},
		"late time":     {target.AtTime{Time: archivetest.At(40)}, h.newer.ID, h.second.LSN, h.third.LSN},
		"restore point": {target.AtRestorePoint{Name: "release"}, h.newer.ID, h.second.LSN, h.third.LSN},
		"LSN":           {target.BeforeLSN{LSN: h.third.LSN}, h.newer.ID, h.point.LSN, h.third.LSN},
		"XID":           {target.BeforeXID{XID: h.third.XID}, h.newer.ID, h.second.LSN, h.third.LSN},
	} {
		t.Run(name, func(t *testing.T) {
			writes := h.Memory.Writes()
			result, err := runnerOf(h.Archive).Plan(t.Context(), dryOptions(t, c.target))
			if err != nil {
				t.Fatal(err)
			}
			n := result.Plan.Nodes[0]
			if result.State != Planned || n.Backup != c.backup || n.LastRecord < c.kept || n.Stop > c.lost {
				t.Errorf("%s with %+v", result.State, n)
			}
			if !reflect.DeepEqual(h.Memory.Writes(), writes) {
				t.Error("planning wrote to the repository")
			}

			// A saved plan is carried out as it is, and names its own formation.
			r := runnerOf(h.Archive)
			r.Formation = h.Repo.Formation("other")
			again, err := r.Plan(t.Context(), dryOptions(t, plan.Saved{Plan: result.Plan}))
			if err != nil || !reflect.DeepEqual(again.Plan.Nodes, result.Plan.Nodes) {
				t.Errorf("the saved plan gave %+v, %v", again, err)
			}
			_, err = runnerOf(archivetest.New(t)).Plan(t.Context(), dryOptions(t, plan.Saved{Plan: result.Plan}))
			wantError(t, err, "another repository")
		})
	}
}

func TestPlanNeverSettlesForAnotherMoment(t *testing.T) {
	h := newHistory(t)
	for text, to := range map[string]target.Target{
		"has no running agent": target.Now{},
		"2020-01-01T00:00:05":  target.AtTime{Time: archivetest.At(5)},
		"2020-01-01T00:01:20":  target.AtTime{Time: archivetest.At(80)},
		"unknown":              target.AtRestorePoint{Name: "unknown"},
		"orders":               target.BeforeDrop{Name: "orders"},
		"99999":                target.BeforeXID{XID: 99999},
	} {
		_, err := runnerOf(h.Archive).Plan(t.Context(), dryOptions(t, to))
		wantError(t, err, text)
	}
}

func TestRefusalsBeforeAnythingIsMade(t *testing.T) {
	r := runnerOf(newHistory(t).Archive)
	o := dryOptions(t, target.Latest{})
	_, err := r.Run(t.Context(), o)
	wantError(t, err, "name the directory")

	o.Dir = t.TempDir()
	o.Tablespaces = map[repo.NodeName]map[string]string{"main": {"/old": o.Dir + "/main/inside"}}
	_, err = r.Run(t.Context(), o)
	wantError(t, err, "would be used twice")

	o.Settings = map[repo.NodeName]map[string]string{"mian": {"work_mem": "1MB"}}
	_, err = r.Run(t.Context(), o)
	wantError(t, err, `names the node "mian"`)
}

func newRun(r Runner, o Options) *run {
	return &run{Runner: r, options: o, request: r.firstRequest(o)}
}

func TestDelayedStandbyStartsFromAnOldEnoughBackup(t *testing.T) {
	h := newHistory(t)
	h.Memory.SetTime(archivetest.At(75))
	for delay, want := range map[time.Duration]repo.BackupID{time.Second: h.newer.ID, 50 * time.Second: h.older.ID, time.Hour: h.older.ID} {
		o := Options{Target: target.Latest{}, Restore: true, Node: "main", Standby: &Standby{Delay: delay}}
		p, err := newRun(runnerOf(h.Archive), o).plan(t.Context(), true)
		if err != nil || p.Nodes[0].Backup != want {
			t.Errorf("%s: got %+v, %v", delay, p, err)
		}
	}
}

func TestGivingUpABackupKeepsTheMoment(t *testing.T) {
	h := newHistory(t)
	earlier, err := runnerOf(h.Archive).Plan(t.Context(), dryOptions(t, target.AtTime{Time: archivetest.At(45)}))
	h.Must(err)
	// A resumed fork to "now" has to stay at the moment that its first attempt chose.
	runner := runnerOf(h.Archive)
	runner.Resume = earlier.Plan
	r := newRun(runner, Options{Target: target.Now{}})
	if p, err := r.plan(t.Context(), true); p != earlier.Plan {
		t.Fatalf("resumed with %+v, %v", p, err)
	}
	if !r.giveUpBackup(&restore.BackupError{Backup: h.newer.ID, Err: errors.New("a pack is damaged")}) {
		t.Fatal("the damaged backup was not given up")
	}
	p, err := r.plan(t.Context(), false)
	h.Must(err)
	r.noteDoubts(t.Context(), p)
	givenUp := []plan.GivenUp{{Backup: h.newer.ID, Reason: "a pack is damaged"}}
	if p.Nodes[0].Backup != h.older.ID || p.Nodes[0].Stop != earlier.Plan.Nodes[0].Stop || !reflect.DeepEqual(p.GivenUp, givenUp) {
		t.Errorf("the next plan is %+v", p)
	}
}

func TestWhenABackupIsGivenUp(t *testing.T) {
	blame := func(id repo.BackupID, text string) error {
		return &restore.BackupError{Backup: id, Err: errors.New(text)}
	}
	for name, c := range map[string]struct {
		options  Options
		failures []error
		want     bool
	}{
		"success":                {Options{}, []error{nil}, false},
		"another failure":        {Options{}, []error{errors.New("disk full")}, false},
		"saved plan":             {Options{Target: plan.Saved{Plan: &plan.Plan{}}}, []error{blame("a", "damaged")}, false},
		"chosen backup":          {Options{Backups: []repo.BackupID{"a"}}, []error{blame("a", "damaged")}, false},
		"same backup twice":      {Options{}, []error{blame("a", "damaged"), blame("a", "missing")}, false},
		"same damage twice":      {Options{}, []error{blame("a", "damaged"), blame("b", "damaged")}, true},
		"same replay failure":    {Options{}, []error{blame("a", "replay: PID 1 died"), blame("b", "replay: PID 2 died")}, false},
		"another replay failure": {Options{}, []error{blame("a", "replay: bad page"), blame("b", "replay: no file")}, true},
	} {
		r := newRun(Runner{Log: slog.New(slog.DiscardHandler)}, c.options)
		var got bool
		for _, err := range c.failures {
			got = r.giveUpBackup(err)
		}
		if got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
