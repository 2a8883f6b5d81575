package recovery

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func TestCheck(t *testing.T) {
	type byNode = map[repo.NodeName]map[string]string
	latest := target.Latest{}
	standby := func(edit func(*Options)) Options {
		o := Options{Target: latest, Restore: true, PGData: "/data", Standby: &Standby{Delay: maxDelay}}
		edit(&o)
		return o
	}
	for _, o := range []Options{
		{Target: latest, Port: 65535, Jobs: maxJobs, Settings: byNode{"": {"Work_Mem": "1MB"}}},
		{Target: plan.Saved{Plan: &plan.Plan{Alone: true}}, Restore: true},
		standby(func(*Options) {}),
	} {
		if err := o.Check(); err != nil {
			t.Errorf("%+v: %v", o, err)
		}
	}
	for text, o := range map[string]Options{
		"there is no target":        {},
		"has no time":               {Target: target.AtTime{}},
		"has no plan":               {Target: plan.Saved{}},
		"give one of them":          {Target: latest, Dir: "/a", PGData: "/b"},
		"leave --backup out":        {Target: plan.Saved{Plan: &plan.Plan{}}, Backups: []repo.BackupID{"b"}},
		"rejoins its formation":     {Target: plan.Saved{Plan: &plan.Plan{Alone: true}}},
		"65536 is not a port":       {Target: latest, Port: 65536},
		"257 is not a number":       {Target: latest, Jobs: 257},
		"--name":                    {Target: latest, Name: "a/b"},
		"--backup":                  {Target: latest, Backups: []repo.BackupID{"a/b"}},
		"not a host's name":         {Target: latest, Hosts: map[repo.NodeName]Host{"main": {Name: "-v"}}},
		"not the name of a setting": {Target: latest, Settings: byNode{"": {"a b": "1"}}},
		"Tidemark's to set":         {Target: latest, Settings: byNode{"main": {"Restore_Command": "true"}}},
		"not an absolute path":      {Target: latest, Tablespaces: byNode{"": {"/old": "new"}}},
		"only a restore":            standby(func(o *Options) { o.Restore = false }),
		"a standby is one node":     standby(func(o *Options) { o.PGData = "" }),
		"and has no target":         standby(func(o *Options) { o.Target = target.Now{} }),
		"follows the newest":        standby(func(o *Options) { o.Timeline = 2 }),
		"24 days at most":           standby(func(o *Options) { o.Standby.Delay++ }),
		"cannot change its indexes": standby(func(o *Options) { o.Reindex = true }),
	} {
		err := o.Check()
		wantError(t, err, text)
		if _, ok := errors.AsType[*usage.Error](err); !ok {
			t.Errorf("%v is not a usage error", err)
		}
	}
}

func TestCompleteFillsInDefaults(t *testing.T) {
	a := archivetest.New(t)
	a.Node("main").Backup(archivetest.At(10))
	r, o, err := runnerOf(a).Complete(t.Context(), Options{Target: target.Latest{}, PGData: "data"})
	if err != nil || !strings.HasPrefix(o.Name, "fork-") || o.OSUser != "postgres" || !filepath.IsAbs(o.PGData) || o.Dir != "" || o.Node != "main" {
		t.Fatalf("got %+v, %v", o, err)
	}
	// A fork's options are completed when it is recorded, and again when it is made.
	if _, again, err := r.Complete(t.Context(), o); err != nil || !reflect.DeepEqual(again, o) {
		t.Errorf("a second time gave %+v, %v", again, err)
	}
}

func TestCompleteChoosesAmongSeveralNodes(t *testing.T) {
	a := archivetest.New(t)
	a.Node("east").Backup(archivetest.At(10))
	a.Node("west").Backup(archivetest.At(10))
	o := Options{Target: target.Latest{}, PGData: "/data"}
	_, _, err := runnerOf(a).Complete(t.Context(), o)
	wantError(t, err, "choose one of")
	o.Node = "west"
	_, _, err = runnerOf(a).Complete(t.Context(), o)
	wantError(t, err, "a copy is of the whole formation")
	o.Restore = true
	if _, got, err := runnerOf(a).Complete(t.Context(), o); err != nil || got.Node != "west" {
		t.Errorf("got %q, %v", got.Node, err)
	}
}

func TestNodeSettingsComeLast(t *testing.T) {
	o := Options{Settings: map[repo.NodeName]map[string]string{"": {"Work_Mem": "all"}, "east": {"work_mem": "east"}, "west": {"work_mem": "west"}}}
	var got []string
	for _, s := range o.settingsOf("east") {
		got = append(got, s.Name+"="+s.Value)
	}
	if fmt.Sprint(got) != "[work_mem=all work_mem=east]" {
		t.Errorf("got %v", got)
	}
}

func TestReleasedOptions(t *testing.T) {
	at := archivetest.At(25)
	saved := &plan.Plan{}
	covered := map[repo.NodeName]time.Time{"east": at}
	positions := []plan.Position{{Node: "east", LSN: 40}}
	for _, c := range []struct {
		old  ReleasedOptions
		want Options
	}{
		{ReleasedOptions{}, Options{Target: target.Latest{}}},
		{ReleasedOptions{Now: true}, Options{Target: target.Now{}}},
		{ReleasedOptions{Saved: saved, Now: true}, Options{Target: plan.Saved{Plan: saved}}},
		{ReleasedOptions{Before: &drops.Query{Name: "orders", Timeline: 3}}, Options{Target: target.BeforeDrop{Name: "orders"}, Timeline: 3}},
		{ReleasedOptions{Before: &drops.Query{XID: 7, Node: "east"}}, Options{Target: target.BeforeXID{XID: 7, Node: "east"}}},
		{ReleasedOptions{Request: ReleasedRequest{Before: positions}}, Options{Target: plan.Before(positions)}},
		{ReleasedOptions{Request: ReleasedRequest{Point: "p", Timeline: 2}}, Options{Target: target.AtRestorePoint{Name: "p"}, Timeline: 2}},
		{ReleasedOptions{Request: ReleasedRequest{LSN: 40, Node: "east", Time: at}}, Options{Target: target.BeforeLSN{LSN: 40, Node: "east", OthersAt: at}}},
		{ReleasedOptions{Request: ReleasedRequest{Time: at, Sooner: covered}}, Options{Target: plan.Present{Time: at, Covered: covered}}},
		{ReleasedOptions{Request: ReleasedRequest{Time: at, Only: "east"}}, Options{Target: target.AtTime{Time: at}, Node: "east"}},
	} {
		c.want.Settings = map[repo.NodeName]map[string]string{}
		if got := c.old.AddTo(Options{}); !reflect.DeepEqual(got, c.want) {
			t.Errorf("got %+v\nwant %+v", got, c.want)
		}
	}
}
