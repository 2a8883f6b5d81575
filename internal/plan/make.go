package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// errTooEarly means that a consistent stop would lie before a node's first backup.
var errTooEarly = errors.New("no backup is old enough")

type planner struct {
	formation *catalog.Formation
	request   Request
	workers   []catalog.Worker
	named     map[repo.NodeName]namedBackup

	// The target is a time on one node's clock, which is known to within doubt.
	clock *catalog.Node
	time  time.Time
	doubt time.Duration
	skews map[repo.NodeName]catalog.Skew

	untied   bool // the nodes that go by time must stop before it for certain
	extended bool
	toEnds   bool // each node goes to the end of its WAL
	nodes    []*nodePlanner
	vacant   []catalog.NodeGroup
	notes    []string
}

// Make plans a recovery.
func Make(ctx context.Context, f *catalog.Formation, r Request) (*Plan, error) {
	plan, err := attempt(ctx, f, r)
	var unreachable *unreachableError
	if IsOutside(err) && len(r.Avoid) == 0 && !errors.As(err, &unreachable) {
		return nil, refuse(ctx, f, r.Scope, err)
	}
	return plan, err
}

func attempt(ctx context.Context, f *catalog.Formation, r Request) (*Plan, error) {
	if err := target.Check(r.Target); err != nil {
		return nil, err
	}
	p := &planner{formation: f, request: r, workers: f.Workers()}
	if err := p.checkNames(); err != nil {
		return nil, err
	}
	if err := p.findNamed(); err != nil {
		return nil, err
	}
	p.chooseClock()
	if err := p.resolveTarget(ctx); err != nil {
		return nil, err
	}
	if err := p.measureSkews(ctx); err != nil {
		return nil, err
	}
	if err := p.gatherNodes(ctx); err != nil {
		return nil, err
	}
	for again := true; again; {
		if err := p.findStops(ctx); err != nil {
			return nil, err
		}
		var err error
		if again, err = p.reviseNodes(ctx); err != nil {
			return nil, err
		}
	}
	if err := cmp.Or(p.checkComplete(), p.checkNamedUsed(), p.rollBackUndone()); err != nil {
		return nil, err
	}
	if err := p.findSequences(ctx); err != nil {
		return nil, err
	}
	p.noteClock()
	if err := p.noteOwnClock(ctx); err != nil {
		return nil, err
	}
	return p.write(ctx)
}

func (p *planner) checkNames() error {
	if p.request.Only != "" {
		if _, err := p.formation.Node(p.request.Only); err != nil {
			return err
		}
	}
	for _, name := range p.request.Without {
		if !slices.ContainsFunc(p.workers, func(w catalog.Worker) bool { return w.Address == name }) {
			if _, err := p.formation.Node(repo.NodeName(name)); err != nil {
				return fmt.Errorf("--without: %w", err)
			}
		}
	}
	return nil
}

// each runs a step on every member, a few at a time: a step holds a segment.
func (p *planner) each(ctx context.Context, step func(context.Context, *nodePlanner) error) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for _, m := range p.nodes {
		g.Go(func() error {
			if err := step(ctx, m); err != nil {
				return fmt.Errorf("node %s: %w", m.node.Name, err)
			}
			return nil
		})
	}
	return g.Wait()
}

// findStops starts from the target and moves stops back until none needs to.
func (p *planner) findStops(ctx context.Context) error {
	err := p.each(ctx, func(ctx context.Context, m *nodePlanner) (err error) {
		switch {
		case m.asked.LSN != 0:
		case p.toEnds:
			m.asked, err = m.stopAtEnd(ctx)
		default:
			m.byTime = true
			m.asked, err = m.stopAtTime(ctx)
		}
		m.stop = m.asked
		return err
	})
	for _, m := range p.nodes {
		if p.toEnds {
			p.time = clock.Later(p.time, m.asked.Time.Add(-p.skews[m.node.Name].Estimate))
		}
	}
	for moved := true; moved && err == nil; {
		if err = p.each(ctx, func(ctx context.Context, m *nodePlanner) error { return m.spareDatabases(ctx, p.present()) }); err == nil {
			moved, err = p.makeConsistent(ctx)
		}
	}
	return err
}

func (p *planner) write(ctx context.Context) (*Plan, error) {
	plan := &Plan{
		Format: Format, Repository: p.formation.Repo.ID(), Formation: p.formation.Name, TargetTime: p.time.UTC(),
		Alone: p.alone(), Vacant: p.vacant, Notes: p.notes,
	}
	if p.clock != nil {
		plan.Clock = p.clock.Name
	}
	for _, m := range p.nodes {
		branch := m.chain.Branch
		skew := p.skews[m.node.Name]
		timelines, err := branch.System.Timelines(ctx)
		if err != nil {
			return nil, err
		}
		n := Node{
			Name: m.node.Name, System: branch.System.ID, SystemInfo: branch.System.Info,
			Backup: m.backup.ID, BackupTimeline: m.backup.Timeline, BackupSize: m.backup.Size,
			Timeline: branch.History.At(m.stop.Last).Timeline, History: branch.History, NewTimeline: slices.Max(append(timelines, branch.Timeline())) + 1,
			Start: m.backup.WAL.Start, LastRecord: m.stop.Last, Stop: m.stop.LSN, Stored: min(m.stop.LSN, m.chain.WAL.End),
			MovedBytes: int64(m.asked.LSN - m.stop.LSN),
			Settled:    m.settled, InDoubt: m.inDoubt,
			Limits: m.past.limits, Tablespaces: m.past.tablespaces, Revive: m.revive, Libraries: m.past.custom, NodeGroups: m.nodeGroups(p.workers),
			ClockOffset: skew.Estimate.Seconds(), ClockError: skew.Uncertainty().Seconds(), Sequences: m.sequences, EndsEarly: m.endsEarly,
		}
		if n.Configuration, err = p.findConfiguration(ctx, m); err != nil {
			return nil, err
		}
		if n.MovedBytes > 0 {
			n.MovedSeconds = max(0, m.asked.Time.Sub(m.stop.Time).Seconds())
		}
		plan.Nodes = append(plan.Nodes, n)
		for _, note := range append(m.notes, m.remarks(p)...) {
			note = fmt.Sprintf("node %s: %s", m.node.Name, note)
			if !slices.Contains(plan.Notes, note) {
				plan.Notes = append(plan.Notes, note)
			}
		}
	}
	return plan, nil
}

// alone reports whether one node is recovered without the others of its formation.
func (p *planner) alone() bool { return p.request.Only != "" && len(p.formation.Nodes) > 1 }

// latest reports whether the target is the last moment that is stored.
func (p *planner) latest() bool {
	_, latest := p.request.Target.(target.Latest)
	return latest
}

// present reports whether the target is the formation as it is, or as it last was.
func (p *planner) present() bool {
	_, present := p.request.Target.(Present)
	return present || p.latest()
}

// before returns the records that the target stops before, if it is of that kind.
func (p *planner) before() Before {
	positions, _ := p.request.Target.(Before)
	return positions
}

// remarks tells of what a user might wrongly expect the node to have.
func (m *nodePlanner) remarks(p *planner) []string {
	var notes []string
	if m.backup.Corrupt > 0 && m.named.ID != "" {
		notes = append(notes, fmt.Sprintf("backup %s has pages that were corrupt on the source", m.backup.ID))
	} else if m.backup.Corrupt > 0 {
		notes = append(notes, fmt.Sprintf("backup %s has pages that were corrupt on the source, and no sound backup is old enough", m.backup.ID))
	}
	for _, s := range m.node.Chains {
		if s.Branch.System != m.chain.Branch.System && s.Away.Contains(m.time) && s.Period.Contains(m.time) {
			notes = append(notes, fmt.Sprintf("it was another cluster at the target than before and after, as when an upgrade is rolled back; for the cluster that it went back to, pass --backup %s", s.Backups[0].ID))
		}
	}
	if !p.latest() {
		return notes
	}
	own := p.time.Add(p.skews[m.node.Name].Estimate)
	if ahead := m.chain.To.Sub(own); ahead > 2*time.Minute && !p.toEnds {
		notes = append(notes, fmt.Sprintf("its archive goes on for %s after the formation's latest moment; `restore --node %s --pgdata` recovers all of it",
			ahead.Round(time.Second), m.node.Name))
	}
	if behind := own.Sub(m.asked.Time); behind > 2*time.Minute {
		notes = append(notes, fmt.Sprintf("its archive ends %s before the target; its commits were synchronous then, so that is taken to be all of them",
			behind.Round(time.Second)))
	}
	if current := m.node.Current(); current != nil && (current.System != m.chain.Branch.System || current.Head.Stored > m.chain.WAL.End) {
		notes = append(notes, "the archive has later WAL, but a gap or the lack of a backup makes it unrecoverable")
	}
	return notes
}
