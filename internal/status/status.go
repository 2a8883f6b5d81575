// Package status sums up a formation for people and for programs.
package status

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Window is the latest unbroken period that can be recovered, and any before it.
type Window struct {
	Earliest *time.Time      `json:"earliest"`
	Latest   *time.Time      `json:"latest"`
	Earlier  catalog.Periods `json:"earlier_windows"`
}

// Formation is the state of a formation.
type Formation struct {
	Repository string             `json:"repository"`
	Name       repo.FormationName `json:"formation"`
	// Time is when the status was read, on the store's clock.
	Time time.Time `json:"time"`
	// AsOf is set if the repository was read as it was at that earlier time.
	AsOf time.Time `json:"as_of,omitzero"`
	Window
	// Clock is the node whose clock the formation's window is on. Each node's window is on
	// that node's own clock.
	Clock repo.NodeName `json:"clock_node,omitempty"`
	// Retention is the shortest that a member's agent has stored.
	Retention *float64 `json:"retention_seconds"`
	// Keep has the greatest counts that a member's agent has stored.
	Keep repo.KeepCounts `json:"keep"`
	// Kept has the oldest first.
	Kept  []Kept `json:"kept"`
	Nodes []Node `json:"nodes"`

	// Unprotected are the Citus workers that have no agent.
	Unprotected []Worker `json:"unprotected_workers"`
	Problems    []string `json:"problems"`

	LastDrill *repo.Drill `json:"last_drill"`
	// LastCrossCheck is kept when a plain drill follows it, because a plain drill cannot
	// find what a cross-check does.
	LastCrossCheck *repo.Drill `json:"last_cross_check"`
	Mirrors        []Mirror    `json:"mirrors"`
}

// Periods returns all of the windows, oldest first.
func (w Window) Periods() catalog.Periods {
	if w.Earliest == nil {
		return nil
	}
	return append(slices.Clip(w.Earlier), catalog.Period{From: *w.Earliest, To: *w.Latest})
}

// Mirror is what another copy of the repository could recover by itself.
type Mirror struct {
	Repository string `json:"repository"`
	Window
	Error string `json:"error,omitempty"`
	// Damaged means that the mirror's last verification found damage.
	Damaged bool `json:"damaged,omitempty"`
}

// ReadMirror works out a mirror's window. If err is not nil, it only reports that error as
// the mirror's.
func ReadMirror(ctx context.Context, name string, formation repo.Formation, err error) Mirror {
	var f *catalog.Formation
	var periods catalog.Periods
	if err == nil {
		f, err = catalog.SkimFormation(ctx, formation)
	}
	if err == nil {
		periods, err = plan.Window(ctx, f, plan.Scope{})
	}
	if err != nil {
		return Mirror{Repository: name, Window: window(nil), Error: err.Error()}
	}
	damaged := slices.ContainsFunc(f.Nodes, func(n *catalog.Node) bool {
		return slices.ContainsFunc(n.Systems, func(s *catalog.System) bool { return s.Findings.Failed })
	})
	return Mirror{Repository: name, Window: window(periods), Damaged: damaged}
}

// Worker is a Citus worker as its coordinator lists it.
type Worker struct {
	catalog.NodeGroup
	Address string `json:"address"`
}

// Node is the state of a node.
type Node struct {
	Name  repo.NodeName   `json:"name"`
	State repo.AgentState `json:"state"`
	// Member means that the node is part of the formation now.
	Member bool   `json:"member"`
	Role   string `json:"role,omitempty"`
	Window

	// Retention is what the node's agent has stored, if it has.
	Retention *float64 `json:"retention_seconds"`
	// Lag is how old the newest covered moment is.
	Lag      *float64     `json:"lag_seconds"`
	System   wal.SystemID `json:"system_id,omitempty"`
	Version  wal.Version  `json:"version,omitempty"`
	Timeline wal.Timeline `json:"timeline,omitempty"`
	Stored   wal.LSN      `json:"stored_lsn,omitempty"`
	Sync     bool         `json:"sync"`
	// Replay is how much WAL a recovery to the newest moment would replay.
	Replay *int64 `json:"replay_bytes"`
	// Listed is set for a long archive, whose older WAL was last seen to be there at that time.
	Listed time.Time `json:"wal_listed,omitzero"`
	// Slot is the name of the agent's replication slot.
	Slot string `json:"slot"`

	Maintenance *repo.Maintenance `json:"maintenance"`

	Agent    *Agent      `json:"agent"`
	Backups  []Backup    `json:"backups"`
	Gaps     []wal.Range `json:"gaps"`
	Verified *time.Time  `json:"verified"`
	Problems []string    `json:"problems"`

	keep repo.KeepCounts
}

// Agent is the node's last writer.
type Agent struct {
	Host       string          `json:"host"`
	PID        int             `json:"pid"`
	Generation repo.Generation `json:"generation"`
	Start      repo.StartKind  `json:"start"`
	Since      time.Time       `json:"since"`
}

// Backup is a finished backup.
type Backup struct {
	ID        repo.BackupID `json:"id"`
	Timeline  wal.Timeline  `json:"timeline"`
	Started   time.Time     `json:"started"`
	Finished  time.Time     `json:"finished"`
	Size      int64         `json:"size"`
	Stored    int64         `json:"stored"`
	KeepUntil time.Time     `json:"keep_until,omitzero"`
	Corrupt   int           `json:"corrupt_pages,omitempty"`
	Usable    bool          `json:"usable"`

	// Read is how much of Size was read from the server. The rest was known not to have changed.
	Read int64 `json:"read"`
	// Extra means that the backup was taken for the WAL since the last, and may be thinned out.
	Extra bool `json:"extra,omitempty"`
	// Kept says why the backup outlasts the window.
	Kept []repo.KeepReason `json:"kept,omitempty"`
	// Trimmed means that the window has passed the backup, and the WAL after it has expired.
	Trimmed bool `json:"trimmed,omitempty"`
}

// DescribeBackup is a backup as the JSON output has it.
func DescribeBackup(b repo.Backup, usable bool) Backup {
	return Backup{
		ID: b.ID, Timeline: b.Timeline, Started: b.Started, Finished: b.Finished, Size: b.Size, Stored: b.Stored,
		KeepUntil: b.KeepUntil, Corrupt: b.Corrupt, Usable: usable, Read: cmp.Or(b.Read, b.Size), Extra: b.Extra,
	}
}

// Read works out a formation's state.
func Read(ctx context.Context, formation repo.Formation) (*Formation, error) {
	f, err := catalog.SkimFormation(ctx, formation)
	if err != nil {
		return nil, err
	}
	return Of(ctx, f)
}

// Of is Read for a formation that has been loaded.
func Of(ctx context.Context, f *catalog.Formation) (*Formation, error) {
	formation := f.Formation
	periods, err := plan.Window(ctx, f, plan.Scope{})
	if err != nil {
		return nil, err
	}
	s := &Formation{
		Repository: formation.Repo.String(), Name: formation.Name, Time: formation.Repo.Clock().Now(), Window: window(periods),
		Nodes: make([]Node, len(f.Nodes)), Unprotected: []Worker{}, Mirrors: []Mirror{}, Problems: []string{},
	}
	if f.Clock != nil {
		s.Clock = f.Clock.Name
	}
	workers := f.Workers()
	for _, w := range workers {
		if len(w.Nodes) == 0 && w.Listed.Contains(catalog.Forever) {
			s.Unprotected = append(s.Unprotected, Worker{w.NodeGroup, w.Address})
			s.Problems = append(s.Problems, fmt.Sprintf("%s has no agent, so the formation cannot be recovered to any time since it joined; start one beside it", w))
		}
	}
	if len(periods) == 0 && len(s.Problems) == 0 {
		s.Problems = plan.Obstacles(f, plan.Scope{})
	}
	kept, err := readKept(ctx, f)
	if err != nil {
		return nil, err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	g.Go(func() (err error) {
		s.LastDrill, err = formation.Drills().Last(ctx)
		return err
	})
	g.Go(func() (err error) {
		s.LastCrossCheck, err = formation.LastCrossCheck(ctx)
		return err
	})
	for i, n := range f.Nodes {
		g.Go(func() (err error) {
			s.Nodes[i], err = readNode(ctx, n, f.IsMember(n, workers), kept.Moments)
			return err
		})
	}
	err = g.Wait()
	for _, n := range s.Nodes {
		if n.Member && n.Retention != nil && (s.Retention == nil || *n.Retention < *s.Retention) {
			s.Retention = n.Retention
		}
		if n.Member {
			s.Keep = s.Keep.Max(n.keep)
		}
	}
	s.addKept(f, kept)
	return s, err
}

// window splits merged periods into the latest and those before it.
func window(periods catalog.Periods) Window {
	last, ok := periods.Last()
	if !ok {
		return Window{Earlier: catalog.Periods{}}
	}
	return Window{&last.From, &last.To, periods[:len(periods)-1]}
}

// readNode works out a node's state from its catalog, its lease and its small records.
func readNode(ctx context.Context, n *catalog.Node, member bool, kept []repo.Kept) (Node, error) {
	s := Node{
		Name: n.Name, State: repo.Offline, Member: member, Role: role(n), Window: window(n.Window()), Slot: n.SlotName(),
		Backups: Backups(n, kept), Gaps: []wal.Range{}, Problems: []string{},
	}
	current, held, err := lease.Read(ctx, n.Node)
	if err != nil {
		return s, err
	}
	if s.Maintenance, err = n.InMaintenance(ctx); err != nil {
		return s, err
	}
	switch policy, err := n.ReadPolicy(ctx); {
	case errors.Is(err, repo.ErrDamaged):
		s.Problems = append(s.Problems, err.Error())
	case err != nil:
		return s, err
	case policy.Retention() != 0:
		s.Retention = new(policy.Retention().Seconds())
		s.keep = policy.Keep
	}
	if held {
		s.State = current.State
	}
	if current.Generation != 0 {
		s.Agent = &Agent{current.Holder.Host, current.Holder.PID, current.Generation, current.Start, current.Since}
	}
	if n.Lost {
		s.Problems = append(s.Problems, n.Loss())
	}
	if current.Problem != "" && member {
		s.Problems = append(s.Problems, current.Problem)
	}

	if branch := n.Current(); branch != nil {
		mark, _ := branch.Head.LastMark()
		s.System = branch.System.ID
		s.Version = branch.System.Info.Version
		s.Timeline = branch.Timeline()
		s.Stored = branch.Head.Stored
		s.Sync = mark.Sync
		s.Listed = branch.System.Listed
		if s.Latest != nil {
			// The window is on the node's clock, and the lag is measured on the store's.
			covered := s.Latest.Add(-mark.Offset.Min)
			lag := max(0, n.Repo.Clock().Now().Sub(covered))
			s.Lag = new(lag.Round(time.Millisecond).Seconds())
		}
		for _, gap := range branch.Gaps() {
			s.Gaps = append(s.Gaps, gap)
			s.Problems = append(s.Problems, fmt.Sprintf("the WAL from %s is missing; no recovery can cross that gap", gap))
		}
		if t := branch.System.Findings.Time; !t.IsZero() {
			s.Verified = &t
		}
	}
	if len(n.Chains) > 0 {
		s.Replay = new(n.Chains[len(n.Chains)-1].Replay())
	}
	for _, system := range n.Systems {
		for _, b := range system.Backups {
			if b.Corrupt > 0 {
				s.Problems = append(s.Problems, fmt.Sprintf("backup %s has pages that were corrupt on the source", b.ID))
			}
			if system.IsDoubted(b) {
				s.Problems = append(s.Problems, fmt.Sprintf("backup %s may lack changes that were not in the WAL; recoveries prefer another", b.ID))
			}
		}
		for _, damage := range system.Damage {
			s.Problems = append(s.Problems, damage.Error())
		}
		if count := len(system.Findings.Damaged); count > 0 {
			s.Problems = append(s.Problems, fmt.Sprintf("damaged objects: %d; `tidemark verify` lists them", count))
		}
	}
	return s, nil
}

// role returns the node's part in Citus by its newest membership record, or "" if it has
// none.
func role(n *catalog.Node) string {
	membership, _ := n.Membership()
	switch {
	case len(catalog.Listed(membership)) > 0:
		return "coordinator"
	case slices.ContainsFunc(membership.Databases, func(db repo.CitusDatabase) bool { return db.Group != 0 }):
		return "worker"
	}
	return ""
}
