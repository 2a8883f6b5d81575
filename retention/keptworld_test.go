package retention_test

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/verify"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/retention"
)

const daySeconds = 24 * 60 * 60

// calendar is a formation whose WAL can be planned on, from Wednesday, 1 January 2020 on.
type calendar struct {
	*testing.T
	*archivetest.Archive
	nodes []*archivetest.Node
	// second is the time, as archivetest.At takes it.
	second int
	// backups has each day's, by node.
	backups [][]repo.Backup
	// spanning has the commits of each two-phase transaction, by node.
	spanning [][]archivetest.Record
}

func newCalendar(t *testing.T, nodes int) *calendar {
	c := &calendar{T: t, Archive: archivetest.New(t)}
	for i := range nodes {
		c.nodes = append(c.nodes, c.Node(repo.NodeName(fmt.Sprint("node", i))))
	}
	return c
}

func (c *calendar) pass(seconds int) {
	c.second += seconds
	c.Memory.SetTime(archivetest.At(c.second))
}

// work commits one transaction on all nodes, a second apart, and ships it in a segment of its own.
func (c *calendar) work() {
	gid := wal.GID(fmt.Sprint("transfer", len(c.spanning)))
	for _, n := range c.nodes {
		n.Prepare(gid, archivetest.At(c.second))
	}
	var commits []archivetest.Record
	for _, n := range c.nodes {
		c.pass(1)
		commits = append(commits, n.CommitPrepared(gid, archivetest.At(c.second)))
	}
	c.spanning = append(c.spanning, commits)
	c.pass(20)
	for _, n := range c.nodes {
		n.SwitchSegment()
		n.Ship(archivetest.At(c.second))
	}
}

// day lets a day pass, early in which the nodes take their backups one after the other.
func (c *calendar) day(edits ...func(*repo.Backup)) {
	end := c.second + daySeconds
	var backups []repo.Backup
	for _, n := range c.nodes {
		c.pass(600)
		backups = append(backups, n.Backup(archivetest.At(c.second), edits...))
		c.work()
	}
	c.backups = append(c.backups, backups)
	for range 2 {
		c.pass(3600)
		c.work()
	}
	c.pass(end - c.second - 1)
	for _, n := range c.nodes {
		n.Ship(archivetest.At(c.second))
	}
	c.pass(1)
}

func (c *calendar) options(counts repo.KeepCounts) retention.Options {
	return retention.Options{Formation: c.Formation, Retention: 3 * day, Keep: counts, Log: slog.New(slog.DiscardHandler)}
}

func (c *calendar) expire(counts repo.KeepCounts) []retention.Report {
	c.Helper()
	reports, err := retention.Expire(c.Context(), c.options(counts))
	c.Must(err)
	return reports
}

// run lets days pass, and expires after each.
func (c *calendar) run(days int, counts repo.KeepCounts) {
	c.Helper()
	for range days {
		c.day()
		c.expire(counts)
	}
}

func (c *calendar) pin(b repo.Backup) repo.Kept {
	c.Helper()
	k, _, err := keep.Pin(c.Context(), c.Formation, b.ID, "")
	c.Must(err)
	return k
}

func (c *calendar) status(f repo.Formation) *status.Formation {
	c.Helper()
	s, err := status.Read(c.Context(), f)
	c.Must(err)
	return s
}

// periods returns the periods that are kept, with "" for each pin.
func (c *calendar) periods() (periods []string) {
	for _, k := range c.status(c.Formation).Kept {
		periods = append(periods, k.Period)
	}
	slices.Sort(periods)
	return periods
}

func (c *calendar) wantPeriods(want ...string) {
	c.Helper()
	if got := c.periods(); !slices.Equal(got, want) {
		c.Fatalf("kept are %q, and should be %q", got, want)
	}
}

func (c *calendar) plan(f repo.Formation, t target.Target) (*plan.Plan, error) {
	loaded, err := catalog.LoadFormation(c.Context(), f)
	c.Must(err)
	return plan.Make(c.Context(), loaded, plan.Request{Target: t})
}

func (c *calendar) damage(f repo.Formation) (all []verify.Damage) {
	c.Helper()
	reports, err := verify.Run(c.Context(), verify.Options{Formation: f, Deep: true})
	c.Must(err)
	for _, r := range reports {
		all = append(all, r.Damage...)
	}
	// The builder's nodes have no agent, and so no lease.
	return slices.DeleteFunc(all, func(d verify.Damage) bool { return strings.HasSuffix(d.Object, "/lease") })
}

// wantSound checks that a copy has no problem, and that each kept moment and each end of a window can be planned.
func (c *calendar) wantSound(f repo.Formation) {
	c.Helper()
	s := c.status(f)
	for _, n := range s.Nodes {
		if len(n.Problems) > 0 {
			c.Fatalf("node %s: %q", n.Name, n.Problems)
		}
	}
	if damage := c.damage(f); len(damage) > 0 {
		c.Fatalf("verify finds %+v", damage)
	}
	for _, k := range s.Kept {
		p, err := c.plan(f, target.EndOfBackup{ID: k.Backup})
		if err != nil || !p.TargetTime.Equal(k.Time) || !s.Periods().Contains(k.Time) {
			c.Fatalf("%+v is planned as %+v, %v, in %v", k, p, err, s.Periods())
		}
		c.wantConsistent(p)
	}
	for _, period := range s.Periods() {
		for _, t := range []time.Time{period.From, period.To} {
			p, err := c.plan(f, target.AtTime{Time: t})
			c.Must(err)
			c.wantConsistent(p)
		}
	}
}

// wantConsistent checks that a plan commits each two-phase transaction on all nodes or on none.
func (c *calendar) wantConsistent(p *plan.Plan) {
	c.Helper()
	for i, commits := range c.spanning {
		gid := wal.GID(fmt.Sprint("transfer", i))
		committed := 0
		for j, n := range p.Nodes {
			if commits[j].LSN < n.Stop || slices.ContainsFunc(n.InDoubt, func(d cut.InDoubt) bool { return d.GID == gid && d.Outcome == cut.MustCommit }) {
				committed++
			}
		}
		if len(p.Nodes) != len(c.nodes) || committed != 0 && committed != len(c.nodes) {
			c.Fatalf("%s is on %d of %d nodes in %+v", gid, committed, len(c.nodes), p)
		}
	}
}

func (c *calendar) keys(part string) []string {
	return slices.DeleteFunc(c.Memory.Keys(), func(key string) bool { return !strings.Contains(key, part) })
}

func (c *calendar) has(b repo.Backup) bool { return len(c.keys("/backups/"+string(b.ID))) > 0 }
