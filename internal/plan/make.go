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

// planner holds the state of one attempt to make a plan.
type planner struct {
	formation *catalog.Formation
	request   Request
	workers   []catalog.Worker
	named     map[repo.NodeName]namedBackup

	// The target is a time on the clock of one node, known to within uncertainty. If clock
	// is nil, each node reads the time on its own.
	clock       *catalog.Node
	time        time.Time
	uncertainty time.Duration
	// skews has each node's clock minus the target's.
	skews map[repo.NodeName]catalog.Skew

	// untied means that the nodes which go by time must stop before the target for certain.
	// See Position.Untied.
	untied bool
	// extended is set once cut.Extend has been applied, which happens only once.
	extended bool
	// toEndOfWAL means that each node goes to the end of its stored WAL.
	toEndOfWAL bool
	// nodes are those that the recovery has, sorted by name.
	nodes  []*nodePlanner
	vacant []catalog.NodeGroup
	notes  []string
}

// Make plans a recovery. If the target is outside the window, the error says which times are
// inside it.
func Make(ctx context.Context, f *catalog.Formation, r Request) (*Plan, error) {
	if end, ok := r.Target.(target.EndOfBackup); ok {
		return makeAtBackup(ctx, f, r, end.ID)
	}
	plan, err := attempt(ctx, f, r)
	var unreachable *unreachableError
	if IsOutside(err) && len(r.Avoid) == 0 && !errors.As(err, &unreachable) {
		return nil, refuse(ctx, f, r.Scope, err)
	}
	return plan, err
}

// attempt is Make without the window in its errors. Window itself calls it, to try times
// out.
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
	return p.buildPlan(ctx)
}

// checkNames refuses a request that names a node or a worker which the formation lacks.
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

// each runs a step on every node. It runs only a few at a time, because a step holds a
// segment in memory.
func (p *planner) each(ctx context.Context, step func(context.Context, *nodePlanner) error) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for _, np := range p.nodes {
		g.Go(func() error {
			if err := step(ctx, np); err != nil {
				return fmt.Errorf("node %s: %w", np.node.Name, err)
			}
			return nil
		})
	}
	return g.Wait()
}

// findStops starts from the target and moves stops back until none needs to.
func (p *planner) findStops(ctx context.Context) error {
	err := p.each(ctx, func(ctx context.Context, np *nodePlanner) (err error) {
		switch {
		case np.asked.LSN != 0:
		case p.toEndOfWAL:
			np.asked, err = np.stopAtEnd(ctx)
		default:
			np.byTime = true
			np.asked, err = np.stopAtTime(ctx)
		}
		np.stop = np.asked
		return err
	})
	for _, np := range p.nodes {
		if p.toEndOfWAL {
			p.time = clock.Later(p.time, np.asked.Time.Add(-p.skews[np.node.Name].Estimate))
		}
	}
	for moved := true; moved && err == nil; {
		err = p.each(ctx, func(ctx context.Context, np *nodePlanner) error {
			return np.chooseBackupAndAvoidDrops(ctx, p.present())
		})
		if err == nil {
			moved, err = p.makeConsistent(ctx)
		}
	}
	return err
}

// buildPlan turns the planner's state into the Plan.
func (p *planner) buildPlan(ctx context.Context) (*Plan, error) {
	plan := &Plan{
		Format: Format, Repository: p.formation.Repo.ID(), Formation: p.formation.Name, TargetTime: p.time.UTC(),
		Alone: p.alone(), Vacant: p.vacant, Notes: p.notes,
	}
	if p.clock != nil {
		plan.Clock = p.clock.Name
	}
	for _, np := range p.nodes {
		branch := np.chain.Branch
		skew := p.skews[np.node.Name]
		timelines, err := branch.System.Timelines(ctx)
		if err != nil {
			return nil, err
		}
		n := Node{
			Name: np.node.Name, System: branch.System.ID, SystemInfo: branch.System.Info,
			Backup: np.backup.ID, BackupTimeline: np.backup.Timeline, BackupSize: np.backup.Size,
			Timeline: branch.History.At(np.stop.Last).Timeline, History: branch.History, NewTimeline: slices.Max(append(timelines, branch.Timeline())) + 1,
			Start: np.backup.WAL.Start, LastRecord: np.stop.Last, Stop: np.stop.LSN, Stored: min(np.stop.LSN, np.chain.WAL.End),
			MovedBytes: int64(np.asked.LSN - np.stop.LSN),
			Settled:    np.settled, InDoubt: np.inDoubt,
			Limits: np.replayed.limits, Tablespaces: np.replayed.tablespaces, Revive: np.revive, Libraries: np.replayed.custom, NodeGroups: np.nodeGroups(p.workers),
			ClockOffset: skew.Estimate.Seconds(), ClockError: skew.Uncertainty().Seconds(), Sequences: np.sequences, EndsEarly: np.endsEarly,
		}
		if n.Configuration, err = p.findConfiguration(ctx, np); err != nil {
			return nil, err
		}
		if n.MovedBytes > 0 {
			n.MovedSeconds = max(0, np.asked.Time.Sub(np.stop.Time).Seconds())
		}
		plan.Nodes = append(plan.Nodes, n)
		for _, note := range append(np.notes, np.caveats(p)...) {
			note = fmt.Sprintf("node %s: %s", np.node.Name, note)
			if !slices.Contains(plan.Notes, note) {
				plan.Notes = append(plan.Notes, note)
			}
		}
	}
	return plan, nil
}

// alone reports whether one node is recovered without the others of its formation.
func (p *planner) alone() bool {
	return p.request.Only != "" && (len(p.formation.Nodes) > 1 || p.request.Uncut)
}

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

// caveats returns notes on what a user might wrongly expect the node to have.
func (np *nodePlanner) caveats(p *planner) []string {
	var notes []string
	if np.backup.Corrupt > 0 && np.named.ID != "" {
		notes = append(notes, fmt.Sprintf("backup %s has pages that were corrupt on the source", np.backup.ID))
	} else if np.backup.Corrupt > 0 {
		notes = append(notes, fmt.Sprintf("backup %s has pages that were corrupt on the source, and no sound backup is old enough", np.backup.ID))
	}
	if np.chain.Branch.System.IsDoubted(np.backup) {
		notes = append(notes, fmt.Sprintf("backup %s may lack changes that were not in the WAL, as a later backup found; check the data", np.backup.ID))
	}
	for _, chain := range np.node.Chains {
		if chain.Branch.System != np.chain.Branch.System && chain.Away.Contains(np.time) && chain.Period.Contains(np.time) {
			notes = append(notes, fmt.Sprintf("it was another cluster at the target than before and after, as when an upgrade is rolled back; for the cluster that it went back to, pass --backup %s", chain.Backups[0].ID))
		}
	}
	if !p.latest() {
		return notes
	}
	own := p.time.Add(p.skews[np.node.Name].Estimate)
	if ahead := np.chain.To.Sub(own); ahead > 2*time.Minute && !p.toEndOfWAL {
		notes = append(notes, fmt.Sprintf("its archive goes on for %s after the formation's latest moment; `restore --node %s --pgdata` recovers all of it",
			ahead.Round(time.Second), np.node.Name))
	}
	if behind := own.Sub(np.asked.Time); behind > 2*time.Minute {
		notes = append(notes, fmt.Sprintf("its archive ends %s before the target; its commits were synchronous then, so that is taken to be all of them",
			behind.Round(time.Second)))
	}
	if current := np.node.Current(); current != nil && (current.System != np.chain.Branch.System || current.Head.Stored > np.chain.WAL.End) {
		notes = append(notes, laterWAL)
	}
	return notes
}
