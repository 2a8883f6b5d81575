package plan

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// candidates are the nodes that the request does not rule out.
func (p *planner) candidates() []*catalog.Node {
	return slices.DeleteFunc(slices.Clone(p.formation.Nodes), func(n *catalog.Node) bool {
		return p.request.Without.Node(n) || p.request.Only != "" && n.Name != p.request.Only
	})
}

// resolveTarget sets the time, and adds the nodes whose stop is a position.
func (p *planner) resolveTarget(ctx context.Context) error {
	switch t := p.request.Target.(type) {
	case target.Latest:
		return p.resolveLatest()
	case target.AtTime:
		p.time = t.Time
		return nil
	case Present:
		p.time = t.Time
		return nil
	case target.AtRestorePoint:
		return p.resolvePoint(ctx, t.Name)
	case target.BeforeLSN:
		return p.resolveLSN(ctx, t)
	case Before:
		return p.resolveBefore(ctx)
	default:
		return target.Unhandled(t)
	}
}

// resolveLatest sets the time to the end of the window. It goes further where the nodes that
// end sooner are synchronous, since those have stored every commit that they acknowledged.
func (p *planner) resolveLatest() error {
	last, ok := window(p.formation, p.request.Scope).Last()
	if !ok {
		return &outsideError{"there is nothing to recover yet"}
	}
	p.time = last.To
	if further, ok := p.formation.Latest(p.request.Without); ok && further.After(p.time) && p.request.Only == "" && p.request.Timeline == 0 {
		p.toEndOfWAL = further.Equal(catalog.Forever)
		if !p.toEndOfWAL {
			p.time = further
		}
	}
	for _, n := range p.candidates() {
		if own, ok := n.SharedWindow().Last(); ok && p.toEndOfWAL {
			p.time = clock.Later(p.time, own.To)
		}
	}
	return nil
}

// resolveLSN adds the node that the position belongs to, along its newest chain that reaches
// the position, and sets the time at which the others stop.
func (p *planner) resolveLSN(ctx context.Context, t target.BeforeLSN) error {
	nodes := p.candidates()
	lsn := t.LSN
	if len(nodes) > 1 {
		nodes = slices.DeleteFunc(nodes, func(n *catalog.Node) bool { return n.Name != t.Node })
	}
	if len(nodes) != 1 {
		return fmt.Errorf("an LSN belongs to one node, and formation %q has several; name it with --node", p.formation.Name)
	}
	var ranges []string
	for i, chain := range slices.Backward(nodes[0].Chains) {
		if p.request.Timeline != 0 && chain.Branch.Timeline() != p.request.Timeline {
			continue
		}
		reach := wal.Range{Start: chain.Backups[0].WAL.End, End: chain.WAL.End}
		// A position read from a server can lie just past a page's header.
		if lsn < reach.Start || lsn > reach.End && (reach.End%wal.PageSize != 0 || lsn > reach.End+40) {
			ranges = append(ranges, fmt.Sprintf("%s on timeline %d", reach, chain.Branch.Timeline()))
			continue
		}
		np := p.addNode(nodes[0], &nodes[0].Chains[i])
		var err error
		if np.asked, err = np.stopBefore(ctx, lsn); err != nil {
			return err
		}
		p.time = t.OthersAt
		if p.time.IsZero() {
			p.time, p.uncertainty, err = p.toClock(ctx, np.node, np.asked.Time)
		}
		return err
	}
	if len(ranges) == 0 {
		return &outsideError{fmt.Sprintf("node %s has nothing to recover on that timeline", nodes[0].Name)}
	}
	return &outsideError{fmt.Sprintf("%s is outside what node %s can reach (%s)", lsn, nodes[0].Name, strings.Join(ranges, "; "))}
}

// foundPoint is a restore point with the chain that leads to it.
type foundPoint struct {
	wal.RestorePoint
	chain *catalog.Chain
	// key identifies the record, which several chains can share.
	key string
}

// resolvePoint adds the nodes that have the named restore point, and sets the time to that
// of the earliest. The other nodes stop at that time.
func (p *planner) resolvePoint(ctx context.Context, name string) error {
	var known []string
	var lacking []repo.NodeName
	for _, n := range p.candidates() {
		points, err := p.restorePoints(ctx, n)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		var choices []string
		points = slices.DeleteFunc(points, func(f foundPoint) bool {
			if f.Name != name {
				known = append(known, fmt.Sprintf("%q", f.Name))
				return true
			}
			choices = append(choices, fmt.Sprintf("%s at %s", f.LSN, Stamp(f.Time)))
			return false
		})
		switch {
		case len(points) == 0:
			lacking = append(lacking, n.Name)
			continue
		case len(points) > 1:
			return fmt.Errorf("node %s has several restore points named %q (%s); choose one with --target-lsn or --target-time",
				n.Name, name, strings.Join(choices, ", "))
		}
		np := p.addNode(n, points[0].chain)
		if np.asked, err = np.stopBefore(ctx, points[0].LSN+1); err != nil {
			return err
		}
		np.asked.Time = points[0].Time
		t, uncertainty, err := p.toClock(ctx, n, points[0].Time)
		if err != nil {
			return err
		}
		if p.time.IsZero() || t.Before(p.time) {
			p.time = t
			p.uncertainty = uncertainty
		}
	}
	if len(p.nodes) == 0 {
		others := "it has none"
		slices.Sort(known)
		if len(known) > 0 {
			known = slices.Compact(known)
			others = "it has " + strings.Join(known[:min(len(known), 20)], ", ")
		}
		return &outsideError{fmt.Sprintf("the window has no restore point named %q (a new one is flushed only by the next commit); %s", name, others)}
	}
	if len(lacking) > 0 {
		p.notes = append(p.notes, fmt.Sprintf("the restore point is not on %s; where needed, its time stands in for it", catalog.Join(lacking)))
	}
	return nil
}

// restorePoints lists a node's recoverable points, each with its newest chain.
func (p *planner) restorePoints(ctx context.Context, n *catalog.Node) ([]foundPoint, error) {
	var found []foundPoint
	for i, chain := range slices.Backward(n.Chains) {
		if p.request.Timeline != 0 && chain.Branch.Timeline() != p.request.Timeline {
			continue
		}
		for span, err := range chain.Branch.Index(chain.Backups[0].WAL.Start).Spans(ctx) {
			if err != nil {
				return nil, err
			}
			for _, point := range span.Points {
				key := fmt.Sprint(chain.Branch.System.ID, chain.Branch.History.At(point.LSN).Timeline, point.LSN)
				if point.LSN >= chain.Backups[0].WAL.End && !slices.ContainsFunc(found, func(f foundPoint) bool { return f.key == key }) {
					found = append(found, foundPoint{point, &n.Chains[i], key})
				}
			}
		}
	}
	return found, nil
}
