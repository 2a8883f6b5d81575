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

func (p *planner) addNode(n *catalog.Node, s *catalog.Chain) *nodePlanner {
	m := &nodePlanner{node: n, chain: s, time: p.timeFor(n), avoid: p.request.Avoid, named: p.named[n.Name]}
	p.nodes = append(p.nodes, m)
	slices.SortFunc(p.nodes, func(a, b *nodePlanner) int { return strings.Compare(string(a.node.Name), string(b.node.Name)) })
	return m
}

func (p *planner) has(n *catalog.Node) bool {
	return slices.ContainsFunc(p.nodes, func(m *nodePlanner) bool { return m.node == n })
}

// join adds a node if it can be recovered to the target's time.
func (p *planner) join(ctx context.Context, n *catalog.Node) (bool, error) {
	if p.has(n) {
		return true, nil
	}
	t := p.timeFor(n)
	if last := len(n.Chains) - 1; last >= 0 && p.latest() && p.request.Timeline == 0 {
		if s := &n.Chains[last]; s.Contains(t) || n.Synchronous() && t.After(s.To) {
			p.addNode(n, s)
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
	s, err := among.ChainAt(ctx, t, p.request.Timeline)
	if s != nil {
		p.addNode(n, s)
	}
	return s != nil, err
}

// gatherNodes adds the nodes that belonged to the formation at the target.
func (p *planner) gatherNodes(ctx context.Context) error {
	for _, m := range p.nodes {
		m.time = p.time.Add(p.skews[m.node.Name].Estimate)
	}
	for _, n := range p.candidates() {
		if required := n.Required(p.workers); p.request.Only == "" && !required.Contains(p.time) {
			if required != nil && p.time.Before(n.Since) {
				p.notes = append(p.notes, fmt.Sprintf("node %s is left out: it joined the formation only at %s", n.Name, Stamp(n.Since)))
			}
			continue
		}
		if ok, err := p.join(ctx, n); err != nil {
			return err
		} else if !ok {
			return p.lacks(n)
		}
	}
	for _, w := range p.workers {
		if p.request.Only == "" && w.Listed.Contains(p.time) {
			if _, err := p.nodeGroup(ctx, w, false); err != nil {
				return err
			}
		}
	}
	if len(p.nodes) == 0 {
		return &outsideError{fmt.Sprintf("%s is outside the window: no node was being archived then", Stamp(p.time))}
	}
	// One node is one moment, so it can have all that is stored.
	p.toEnds = p.toEnds || p.latest() && len(p.nodes) == 1
	return nil
}

// node group finds a node for a worker's node group, and reports whether it added one.
// With ended set, a node whose archive ends before the target will do.
func (p *planner) nodeGroup(ctx context.Context, w catalog.Worker, ended bool) (added bool, err error) {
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
		if ok, err := p.join(ctx, n); ok || err != nil {
			return ok, err
		}
	}
	if len(w.Nodes) == 0 {
		return false, &outsideError{fmt.Sprintf("%s has no agent, so the formation cannot be rebuilt whole; start one beside it, or pass --without %s to do without its shards", w, w.Address)}
	}
	n := w.Nodes[len(w.Nodes)-1]
	if last := len(n.Chains) - 1; ended && last >= 0 && n.Chains[last].To.Before(p.timeFor(n)) {
		p.addNode(n, &n.Chains[last]).time = n.Chains[last].To
		return true, nil
	}
	return false, p.lacks(n)
}

// reviseNodes checks the members against what the coordinators list at their
// stops, which the cut may have moved across a change. If it adds a member, the
// stops must be found again.
func (p *planner) reviseNodes(ctx context.Context) (again bool, err error) {
	if p.request.Only != "" {
		return false, nil
	}
	var listed []*catalog.Node
	for _, m := range slices.Clone(p.nodes) {
		for _, membership := range m.chain.Branch.MembershipsAt(m.stop.LSN) {
			if membership.Since.LSN > m.stop.LSN && m.time.Before(membership.From.Time) {
				continue // the position leaves it open, but the time does not
			}
			for _, nodeGroup := range catalog.Listed(membership) {
				w := p.workers[slices.IndexFunc(p.workers, func(w catalog.Worker) bool { return w.NodeGroup == nodeGroup.NodeGroup })]
				added, err := p.nodeGroup(ctx, w, true)
				if err != nil {
					return false, err
				}
				again = again || added
				listed = append(listed, w.Nodes...)
			}
		}
	}
	if !again {
		p.nodes = slices.DeleteFunc(p.nodes, func(m *nodePlanner) bool {
			return !slices.Contains(listed, m.node) && m.node.Required(p.workers) == nil
		})
	}
	if len(p.nodes) == 0 {
		return false, &outsideError{fmt.Sprintf("%s is outside the window: no coordinator was being archived then", Stamp(p.time))}
	}
	return again, nil
}

// checkComplete keeps "latest" from quietly meaning the last moment before a
// member joined that cannot be recovered.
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

// lacks explains why a needed node cannot be recovered to the target.
func (p *planner) lacks(n *catalog.Node) error {
	own := n.Window()
	last, ok := own.Last()
	subject := "the target, " + Stamp(p.time) + ","
	t := p.timeFor(n)
	of := ""
	if len(p.formation.Nodes) > 1 {
		of = fmt.Sprintf(" of node %[1]s (--without %[1]s leaves it out)", n.Name)
	}
	switch {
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
	if slices.ContainsFunc(n.Chains, func(s catalog.Chain) bool { return s.Away.Contains(t) }) {
		return &outsideError{subject + " is a time at which another cluster may have served, as when an upgrade is rolled back, and that one's archive does not cover it" + of}
	}
	return &outsideError{subject + " falls in a gap in the archive" + of}
}

// node groups returns where the member sits in Citus's clusters at its stop.
func (m *nodePlanner) nodeGroups(workers []catalog.Worker) []catalog.NodeGroup {
	groups := map[string]repo.Group{}
	for _, w := range workers {
		if slices.Contains(w.Nodes, m.node) {
			groups[w.Database] = w.Group
		}
	}
	for _, nodeGroup := range m.node.NodeGroups() { // a worker learns its group a little after it is listed
		groups[nodeGroup.Database] = nodeGroup.Group
	}
	for _, membership := range m.chain.Branch.MembershipsAt(m.stop.LSN) {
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
