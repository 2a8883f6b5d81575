package lifecycle

import (
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// fullOptions has a value in every option that a fork can have, but for the target.
func fullOptions() recovery.Options {
	return recovery.Options{
		Timeline:      2,
		Without:       []string{"west"},
		Name:          "before-lunch",
		Dir:           "/srv/forks/before-lunch",
		Hosts:         map[repo.NodeName]recovery.Host{"east": {User: "ann", Name: "db2.invalid", Port: "2222", Dir: "/srv/east"}},
		SSH:           []string{"ssh", "-C"},
		RemoteProgram: "/opt/tidemark",
		Settings:      map[repo.NodeName]map[string]string{"": {"work_mem": "8MB"}, "east": {"shared_buffers": "1GB"}},
		Tablespaces:   map[repo.NodeName]map[string]string{"east": {"/old": "/new"}},
		Port:          6000,
		Private:       true,
		NoStart:       true,
		PGBin:         "/usr/lib/postgresql/17/bin",
		OSUser:        "postgres",
		Jobs:          4,
	}
}

func TestOrderSurvivesItsRecord(t *testing.T) {
	at := archivetest.At(25)
	targets := []target.Target{
		target.Latest{},
		target.Now{},
		target.AtTime{Time: at, Text: "5 minutes ago"},
		target.AtRestorePoint{Name: "release"},
		target.BeforeLSN{LSN: 0x1000028, Node: "east", OthersAt: at},
		target.BeforeDrop{Name: "orders", Since: at, Node: "east"},
		target.BeforeXID{XID: 741, Since: at, Node: "east"},
		target.EndOfBackup{ID: "b1"},
		plan.Saved{Plan: &plan.Plan{Format: plan.Format, Formation: "shop", TargetTime: at}},
	}
	if len(targets) != len(target.Kinds)+1 {
		t.Fatal("a kind of target is missing from this test")
	}
	for _, wanted := range targets {
		t.Run(string(wanted.Kind()), func(t *testing.T) {
			f := newFixture(t)
			order := f.order("copy")
			order.Options = fullOptions()
			order.Options.Target = wanted
			order.Options.Backups = []repo.BackupID{"b1"}
			order.Options.InUse = []string{"/etc/tidemark"}
			order.Options.Delta = true
			order.Options.Reindex = true
			stored, err := storeOrder(order, recovery.Connector{})
			f.must(err)
			f.must(os.MkdirAll(f.registry().path("id"), 0o700))
			f.must(f.registry().write(&record{Fork: Fork{ID: "id"}, Order: stored}))

			options := f.read("id").Order.Options
			got, err := options.load()
			if err != nil || !reflect.DeepEqual(got, order.Options) {
				t.Errorf("got %+v, %v\nwant %+v", got, err, order.Options)
			}
			// The first release reads only these fields, and must not take the record for another moment.
			released := options.AddTo(recovery.Options{}).Target
			if !reflect.DeepEqual(released, wanted) && released != (target.AtRestorePoint{Name: unreadableTarget}) || released == (target.Latest{}) {
				t.Errorf("the first release would recover to %v", released)
			}
		})
	}
}

func TestUnknownStoredTargetIsRefused(t *testing.T) {
	_, err := storedOptions{StoredTarget: target.Stored{Kind: "tag"}}.load()
	wantError(t, err, "does not know")
}

func TestRecordOfTheFirstRelease(t *testing.T) {
	const id = "0123456789abcdef"
	data, err := os.ReadFile("testdata/first-release-fork.json")
	if err != nil {
		t.Fatal(err)
	}
	noTime := []string{`"Time": "2020-01-01T00:00:25Z"`, `"Time": "0001-01-01T00:00:00Z"`}
	before := func(fields string) []string {
		return []string{`"Before": null,` + "\n", `"Before": {` + fields + `, "Since": "2020-01-01T00:00:05Z", "Node": "east", "Timeline": 2},`}
	}
	for _, c := range []struct {
		edits []string
		want  target.Target
	}{
		{nil, target.AtTime{Time: archivetest.At(25)}},
		{noTime, target.Latest{}},
		{append(noTime, `"Now": false`, `"Now": true`), target.Now{}},
		{append(noTime, `"Point": ""`, `"Point": "release"`), target.AtRestorePoint{Name: "release"}},
		{append(noTime, `"LSN": "0/0", "Node": ""`, `"LSN": "0/28", "Node": "east"`), target.BeforeLSN{LSN: 0x28, Node: "east"}},
		{append(noTime, before(`"Name": "orders", "XID": 0`)...), target.BeforeDrop{Name: "orders", Since: archivetest.At(5), Node: "east"}},
		{append(noTime, before(`"Name": "", "XID": 741`)...), target.BeforeXID{XID: 741, Since: archivetest.At(5), Node: "east"}},
		{append(noTime, `"Saved": null`, `"Saved": {"format": 1}`), plan.Saved{Plan: &plan.Plan{Format: 1}}},
	} {
		t.Run(string(c.want.Kind()), func(t *testing.T) {
			f := newFixture(t)
			f.must(os.MkdirAll(f.registry().path(id), 0o700))
			f.must(os.WriteFile(f.registry().path(id, recordFile), []byte(strings.NewReplacer(c.edits...).Replace(string(data))), 0o600))
			want := fullOptions()
			want.Target = c.want

			for _, stage := range []string{"as it was written", "after this release has rewritten it"} {
				order := f.read(id).Order
				if got, err := order.Options.load(); err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("%s: got %+v, %v\nwant %+v", stage, got, err, want)
				}
				if order.TTL != time.Hour || order.Limit != 2 || !order.Wait || order.Options.Connect.Self != "/usr/bin/tidemark" {
					t.Errorf("%s: the order is %+v", stage, order)
				}
				a, err := access.Decode(order.Access, access.Config{})
				f.must(err)
				config := a.Config()
				if config.Formation != "shop" || config.Timeout != 20*time.Second || config.Patience != time.Minute {
					t.Errorf("%s: the access is %+v", stage, config)
				}
				if got := strings.Join(a.Paths(), " "); got != "/etc/tidemark/key /srv/backups /mnt/second" {
					t.Errorf("%s: the access has the paths %s", stage, got)
				}
				f.edit(id, func(rec *record) { rec.Attempts++ })
			}
		})
	}
}
