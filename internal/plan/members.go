package plan

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// addNode makes a node part of the recovery, along one of its chains.
func (p *planner) addNode(n *catalog.Node, chain *catalog.Chain) *nodePlanner {
	np := &nodePlanner{node: n, chain: chain, time: p.timeFor(n), avoid: p.request.Avoid, named: p.named[n.Name]}
	p.nodes = append(p.nodes, np)
	slices.SortFunc(p.nodes, func(a, b *nodePlanner) int { return strings.Compare(string(a.node.Name), string(b.node.Name)) })
	return np
}

// has reports whether a node is part of the recovery.
func (p *planner) has(n *catalog.Node) bool {
	return slices.ContainsFunc(p.nodes, func(np *nodePlanner) bool { return np.node == n })
}

// addIfRecoverable adds a node if it can be recovered to the target's time, and reports
// whether the recovery has it.
func (p *planner) addIfRecoverable(ctx context.Context, n *catalog.Node) (bool, error) {
	if p.has(n) {
		return true, nil
	}
	t := p.timeFor(n)
	if last := len(n.Chains) - 1; last >= 0 && p.latest() && p.request.Timeline == 0 {
		if chain := &n.Chains[last]; chain.Contains(t) || n.Synchronous() && t.After(chain.To) {
			p.addNode(n, chain)
			return true, nil
		}
	}
	for i, chain := range slices.Backward(n.Chains) {
		if p.request.followsBackups && p.request.Timeline == 0 && chain.Period.Contains(t) && slices.Contains(chain.Backups, p.named[n.Name].Backup) {
			p.addNode(n, &n.Chains[i])
			return true, nil
		}
	}
	among := n
	if b, ok := p.named[n.Name]; ok && n.Alone(b.system).Window().Contains(t) {
		among = n.Alone(b.system)
	}
	if !among.Window().Contains(t) && p.request.Timeline == 0 {
		return false, nil
	}
	chain, err := among.ChainAt(ctx, t, p.request.Timeline)
	if chain != nil {
		p.addNode(n, chain)
	}
	return chain != nil, err
}

// gatherNodes adds the nodes that belonged to the formation at the target.
func (p *planner) gatherNodes(ctx context.Context) error {
	for _, np := range p.nodes {
		np.time = p.time.Add(p.skews[np.node.Name].Estimate)
	}
	for _, n := range p.candidates() {
		if required := n.Required(p.workers); p.request.Only == "" && !required.Contains(p.time) {
			if required != nil && p.time.Before(n.Since) {
				p.notes = append(p.notes, fmt.Sprintf("node %s is left out: it joined the formation only at %s", n.Name, Stamp(n.Since)))
			}
			continue
		}
		if ok, err := p.addIfRecoverable(ctx, n); err != nil {
			return err
		} else if !ok {
			return p.outsideWindowError(n)
		}
	}
	for _, w := range p.workers {
		if p.request.Only == "" && w.Listed.Contains(p.time) {
			if _, err := p.addWorker(ctx, w, false); err != nil {
				return err
			}
		}
	}
	if len(p.nodes) == 0 {
		return &outsideError{fmt.Sprintf("%s is outside the window: no node was being archived then", Stamp(p.time))}
	}
	// A single node has no other to agree with, so its latest moment is all that is stored.
	p.toEndOfWAL = p.toEndOfWAL || p.latest() && len(p.nodes) == 1
	return nil
}

// addWorker finds a node for a Citus worker, and reports whether it added one. With
// acceptEnded, a node whose archive ends before the target will do.
func (p *planner) addWorker(ctx context.Context, w catalog.Worker, acceptEnded bool) (added bool, err error) {
	if p.request.Without.Worker(w) {
		if !slices.Contains(p.vacant, w.NodeGroup) {
			p.vacant = append(p.vacant, w.NodeGroup)
			p.notes = append(p.notes, fmt.Sprintf("%s is left out; queries that need its shards will fail", w))
		}
		return false, nil
	}
	if slices.ContainsFunc(w.Nodes, p.has) {
		return false, nil
	}
	for _, n := range w.Nodes {
		if ok, err := p.addIfRecoverable(ctx, n); ok || err != nil {
			return ok, err
		}
	}
	if len(w.Nodes) == 0 {
		return false, &outsideError{fmt.Sprintf("%s has no agent, so the formation cannot be rebuilt whole; start one beside it, or pass --without %s to do without its shards", w, w.Address)}
	}
	n := w.Nodes[len(w.Nodes)-1]
	if last := len(n.Chains) - 1; acceptEnded && last >= 0 && n.Chains[last].To.Before(p.timeFor(n)) {
		np := p.addNode(n, &n.Chains[last])
		np.time = n.Chains[last].To
		return true, nil
	}
	return false, p.outsideWindowError(n)
}

// reviseNodes checks the nodes against what the coordinators list at their
// stops, which the cut may have moved across a change. If it adds a node, the
// stops must be found again.
func (p *planner) reviseNodes(ctx context.Context) (again bool, err error) {
	if p.request.Only != "" {
		return false, nil
	}
	var listed []*catalog.Node
	for _, np := range slices.Clone(p.nodes) {
		for _, membership := range np.chain.Branch.MembershipsAt(np.stop.LSN) {
			if membership.Since.LSN > np.stop.LSN && np.time.Before(membership.From.Time) {
				// By position the change may have come before the stop, but its time rules that out.
				continue
			}
			for _, entry := range catalog.Listed(membership) {
				w := p.workers[slices.IndexFunc(p.workers, func(w catalog.Worker) bool { return w.NodeGroup == entry.NodeGroup })]
				added, err := p.addWorker(ctx, w, true)
				if err != nil {
					return false, err
				}
				again = again || added
				listed = append(listed, w.Nodes...)
			}
		}
	}
	if !again {
		p.nodes = slices.DeleteFunc(p.nodes, func(np *nodePlanner) bool {
			return !slices.Contains(listed, np.node) && np.node.Required(p.workers) == nil
		})
	}
	if len(p.nodes) == 0 {
		return false, &outsideError{fmt.Sprintf("%s is outside the window: no coordinator was being archived then", Stamp(p.time))}
	}
	return again, nil
}

// checkComplete keeps "latest" from quietly meaning the last moment before a
// node joined that cannot be recovered.
func (p *planner) checkComplete() error {
	if !p.latest() || p.request.Only != "" {
		return nil
	}
	const advice = "%s is part of the formation and cannot be recovered together with the rest; pass --without %s, or --target-time"
	for _, n := range p.candidates() {
		if p.formation.IsMember(n, p.workers) && !p.has(n) {
			return &outsideError{fmt.Sprintf(advice, "node "+n.Name, n.Name)}
		}
	}
	for _, w := range p.workers {
		if len(w.Nodes) == 0 && w.Listed.Contains(catalog.Forever) && !p.request.Without.Worker(w) {
			return &outsideError{fmt.Sprintf(advice, w, w.Address)}
		}
	}
	return nil
}

// outsideWindowError explains why a needed node cannot be recovered to the target.
func (p *planner) outsideWindowError(n *catalog.Node) error {
	own := n.Window()
	last, ok := own.Last()
	subject := "the target, " + Stamp(p.time) + ","
	t := p.timeFor(n)
	of := ""
	if len(p.formation.Nodes) > 1 {
		of = fmt.Sprintf(" of node %[1]s (--without %[1]s leaves it out)", n.Name)
	}
	switch {
	case n.Lost:
		return &outsideError{n.Loss()}
	case !ok:
		return &outsideError{fmt.Sprintf("node %s has no backup yet", n.Name)}
	case t.After(p.formation.Repo.Clock().Now().Add(time.Minute)) && t.After(last.To):
		return &outsideError{subject + " is in the future"}
	case t.After(last.To):
		return &outsideError{subject + " is past the stored WAL" + of}
	case t.Before(own[0].From):
		return &outsideError{subject + " is before the oldest backup" + of}
	case own.Contains(t):
		return &outsideError{fmt.Sprintf("%s is not on timeline %d%s", subject, p.request.Timeline, of)}
	}
	if slices.ContainsFunc(n.Chains, func(chain catalog.Chain) bool { return chain.Away.Contains(t) }) {
		return &outsideError{subject + " is a time at which another cluster may have served, as when an upgrade is rolled back, and that one's archive does not cover it" + of}
	}
	return &outsideError{subject + " falls in a gap in the archive" + of}
}

// nodeGroups returns the node's group in each Citus database at its stop.
func (np *nodePlanner) nodeGroups(workers []catalog.Worker) []catalog.NodeGroup {
	groups := map[string]repo.Group{}
	for _, w := range workers {
		if slices.Contains(w.Nodes, np.node) {
			groups[w.Database] = w.Group
		}
	}
	// A worker learns its group a little after it is listed, so a group that it reported at
	// any time counts.
	for _, nodeGroup := range np.node.NodeGroups() {
		groups[nodeGroup.Database] = nodeGroup.Group
	}
	for _, membership := range np.chain.Branch.MembershipsAt(np.stop.LSN) {
		for _, db := range membership.Databases {
			if _, worker := groups[db.Name]; db.Group != 0 || !worker || len(db.Members) > 1 {
				groups[db.Name] = db.Group
			}
		}
	}
	var nodeGroups []catalog.NodeGroup
	for _, name := range slices.Sorted(maps.Keys(groups)) {
		nodeGroups = append(nodeGroups, catalog.NodeGroup{Database: name, Group: groups[name]})
	}
	return nodeGroups
}
