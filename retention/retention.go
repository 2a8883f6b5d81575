// Package retention deletes what a formation's window does not need.
package retention

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// Options say what to expire.
type Options struct {
	Formation repo.Formation
	Retention time.Duration // zero for what each node's agent has stored
	DryRun    bool
	Log       *slog.Logger // may be nil

	// Keep, where it is set, replaces the counts that the agents have stored.
	Keep KeepCounts

	// Policies, if set, is the copy whose stored retention counts, as for a mirror.
	Policies repo.Formation

	// Node, if set, limits expiry to that node and to those that have left the
	// formation, which have no agent to do it for them.
	Node repo.NodeName
}

// Report is what was deleted from one node, or would be.
type Report struct {
	Node    repo.NodeName   `json:"node"`
	Seconds float64         `json:"retention_seconds"` // zero if the node was left alone
	Start   time.Time       `json:"window_start"`      // the node stays recoverable from here on
	Backups []repo.BackupID `json:"backups"`
	Objects int             `json:"objects"`
	Bytes   int64           `json:"bytes"`
	Locked  int             `json:"locked"` // objects that the store will not delete yet
	Notes   []string        `json:"notes,omitempty"`
	// Kept are the backups from before the window that stay because they are pinned, or weekly, monthly or yearly ones.
	Kept []repo.BackupID `json:"kept,omitempty"`
}

// Expire deletes what is not needed. It can be stopped anywhere: records go
// before the data that they point to, and the next run finishes the work.
func Expire(ctx context.Context, o Options) ([]Report, error) {
	kept, err := o.openLedger(ctx)
	if err != nil {
		return nil, err
	}
	f, err := catalog.LoadAround(ctx, o.Formation, o.Node)
	if err != nil {
		return nil, err
	}
	if o.Node != "" {
		if _, err := f.Node(o.Node); err != nil {
			return nil, err
		}
	}
	pauses := map[repo.NodeName][]repo.Entry[repo.Pause]{}
	for _, n := range f.Nodes {
		if pauses[n.Name], err = n.Pauses().All(ctx); err != nil {
			return nil, fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	stored, err := o.readPolicies(ctx, f)
	if err != nil {
		return nil, err
	}
	notes, err := o.reviseKept(ctx, kept, f, stored)
	if err != nil {
		return nil, fmt.Errorf("%w; nothing is expired until that works", err)
	}
	workers := f.Workers()
	now := o.Formation.Repo.Clock().Now()
	reports := []Report{}
	var failures error
	for _, n := range f.Nodes {
		l, running, err := lease.Read(ctx, n.Node)
		if err != nil {
			return reports, err
		}
		departed := !running && !f.IsMember(n, workers)
		if o.Node != "" && o.Node != n.Name && !departed {
			continue
		}
		enrolled := n.Enrolled
		if n.Name != o.Node {
			if n, err = catalog.LoadNode(ctx, n.Node); err != nil {
				return reports, err
			}
		}
		e := &expiry{
			Options: o, node: n, kept: kept.KeptList, now: now, running: running, departed: departed, enrolled: enrolled,
			deleted: map[string]bool{}, locked: map[string]bool{}, report: Report{Node: n.Name, Backups: []repo.BackupID{}},
		}
		if len(reports) == 0 {
			e.report.Notes = notes
		}
		var note string
		e.Retention, note, err = stored.choose(n.Name, o.Retention, departed, !departed && l.Command == "agent")
		if note != "" {
			e.report.Notes = append(e.report.Notes, note)
		}
		if err == nil {
			e.report.Seconds = e.Retention.Seconds()
			err = e.run(ctx, f, pauses)
		}
		if errors.Is(err, errOwnAgent) {
			e.report.Notes = append(e.report.Notes, err.Error())
		} else if err != nil {
			failures = errors.Join(failures, fmt.Errorf("node %s: %w", n.Name, err))
		}
		reports = append(reports, e.report)
		if r := e.report; len(r.Backups) > 0 && !o.DryRun {
			audit.Of(o.Formation, "", cmp.Or(o.Log, slog.Default())).Record(ctx, repo.ActionExpire, string(r.Node),
				"deleted %s and what else is not needed from %s on: %d objects", catalog.Join(r.Backups), r.Start.UTC().Format(time.RFC3339), r.Objects)
		}
	}
	if !o.DryRun {
		failures = errors.Join(failures, expireHistory(ctx, o.Formation, now), enrol(ctx, f))
	}
	return reports, failures
}

// enrol puts the nodes on the formation's roll that the first release has archived, which kept none.
func enrol(ctx context.Context, f *catalog.Formation) (failures error) {
	for _, n := range f.Nodes {
		if !n.Enrolled && len(n.Chains) > 0 {
			failures = errors.Join(failures, n.Enrol(ctx, n.Arrival))
		}
	}
	return failures
}

// expireHistory deletes the formation's own records that are too old, such as its audit
// records and its drills.
func expireHistory(ctx context.Context, f repo.Formation, now time.Time) error {
	old, err := f.Directory().ExpiredByAge(ctx, now)
	if err != nil {
		return err
	}
	_, err = store.Locked(f.Repo.Delete(ctx, old...))
	return err
}

// Retire takes a node out of its formation. It stays part of recoveries to the
// times that it covers, and is deleted once those have expired.
func Retire(ctx context.Context, f repo.Formation, name repo.NodeName, dryRun bool) error {
	all, err := catalog.LoadFormation(ctx, f)
	if err != nil {
		return err
	}
	if _, err := all.Node(name); err != nil {
		return err
	}
	l, running, err := lease.Read(ctx, f.Node(name))
	switch {
	case err != nil:
		return err
	case running:
		return fmt.Errorf("node %s has a running agent on %s (pid %d); stop it first", name, l.Holder.Host, l.Holder.PID)
	case dryRun:
		return nil
	}
	return f.Node(name).Retirement().Set(ctx, repo.Retirement{Time: f.Repo.Clock().Now()})
}

// expiry is one run of expiry on one node.
type expiry struct {
	Options
	node *catalog.Node
	kept repo.KeptList
	now  time.Time
	// running means that a living process holds the node's lease.
	running bool
	// departed means that the node is not running and is no longer a member of the formation.
	departed bool
	// enrolled means that the formation's roll has the node, and removed counts the systems that this run has removed.
	enrolled bool
	removed  int
	// deleted has the keys that have been dealt with, so that a dry run counts nothing twice.
	deleted map[string]bool
	// locked has the keys that the store refused to delete because of Object Lock.
	locked map[string]bool
	report Report
}

// run expires each of the node's systems, and then the node's own old records.
func (e *expiry) run(ctx context.Context, f *catalog.Formation, pauses map[repo.NodeName][]repo.Entry[repo.Pause]) error {
	inventories := map[*catalog.System]*inventory{}
	for _, s := range e.node.Systems {
		if s.Opaque {
			return fmt.Errorf("%w; nothing of it is expired until that is mended (see `tidemark verify`)", s.Damage[len(s.Damage)-1])
		}
		var err error
		if inventories[s], err = takeInventory(ctx, s); err != nil {
			return err
		}
	}
	if err := e.node.Reconsider(ctx); err != nil {
		return err
	}
	e.report.Start = e.start(f, pauses)

	verdicts := decide(e.node, e.kept.Moments, e.report.Start, e.now, e.departed)
	for _, s := range e.node.Systems {
		if err := e.expireSystem(ctx, s, inventories[s], verdicts[s]); err != nil {
			return err
		}
	}
	old, err := e.node.Directory().ExpiredByAge(ctx, e.now)
	if err != nil {
		return err
	}
	for _, p := range pauses[e.node.Name] {
		if p.Damage != nil || p.Value.To.Before(e.report.Start) {
			old = append(old, p.Key)
		}
	}
	return e.delete(ctx, old, 0)
}

// start is where the node's window must begin, on the node's clock. A node that
// has departed has no agent to watch the time, and goes by the other nodes'
// coverage and pauses.
func (e *expiry) start(f *catalog.Formation, entries map[repo.NodeName][]repo.Entry[repo.Pause]) time.Time {
	var pauses []repo.Pause
	var own repo.Mark
	var offsets repo.Offset
	var latest time.Time
	for _, n := range f.Nodes {
		for _, p := range entries[n.Name] {
			if p.Damage == nil && (n.Name == e.node.Name || e.departed) {
				pauses = append(pauses, p.Value)
			}
		}
		if branch := n.Current(); branch != nil {
			mark, _ := branch.Head.LastMark()
			if n.Name == e.node.Name {
				own = mark
			}
			offsets = offsets.Union(mark.Offset)
			if (n.Name == e.node.Name || e.departed) && mark.Time.After(latest) {
				latest = mark.Time
			}
		}
	}
	start := windowStart(e.now.Add(min(0, own.Offset.Max)), latest, e.Retention, pauses)
	if len(f.Nodes) == 1 {
		return start
	}
	// While one node stands still, the others keep the last moment they share.
	if shared, ok := f.Window(nil).Last(); ok && shared.To.Before(start) {
		start = shared.To
		e.report.Notes = append(e.report.Notes, "another node is not being archived, so the formation's last common moment is kept; if that node is gone for good, run `tidemark expire --retire NODE`")
	}
	// A cut can move a stop back by as much as the clocks differ.
	return start.Add(offsets.Min - offsets.Max)
}

// delete removes objects unless this is a dry run, and adds them to the report. Only their
// total size is given, so the share of those that are locked is estimated.
func (e *expiry) delete(ctx context.Context, keys []string, bytes int64) error {
	for _, key := range keys {
		e.deleted[key] = true
	}
	if len(keys) == 0 {
		return nil
	}
	var locked []string
	if !e.DryRun {
		var err error
		if locked, err = store.Locked(e.Formation.Repo.Delete(ctx, slices.Clip(keys)...)); err != nil {
			return err
		}
	}
	for _, key := range locked {
		e.locked[key] = true
	}
	gone := len(keys) - len(locked)
	e.report.Objects += gone
	e.report.Locked = len(e.locked)
	e.report.Bytes += bytes * int64(gone) / int64(len(keys))
	return nil
}
