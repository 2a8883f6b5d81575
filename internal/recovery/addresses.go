package recovery

import (
	"cmp"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file works out where the nodes of a Citus formation find each other.

// learnAddresses gives each node the address by which the others reach it. The
// ends of the ssh connections are addresses that are known to work.
func (nodes nodeSet) learnAddresses() {
	var here string
	for _, node := range nodes {
		if node.remote != nil {
			node.spec.Address = node.remote.hello.Server
			here = node.remote.hello.Client
		}
	}
	for _, node := range nodes {
		at := slices.IndexFunc(node.spec.Plan.Nodes, func(n plan.Node) bool { return n.Name == node.spec.Node })
		if node.remote == nil && here != "" && len(node.spec.Plan.Nodes[at].NodeGroups) > 0 {
			node.spec.Address = here
		}
	}
}

// addresses says which node has each Citus node group, and where. A node that this run
// has replayed reports its own groups. The plan has those of nodes that another run
// rebuilds, and those in a database that a node has lost.
func (r *run) addresses(p *plan.Plan, nodes nodeSet, reports []restore.Report) citus.Addresses {
	var all citus.Addresses
	for i, n := range p.Nodes {
		at := slices.IndexFunc(nodes, func(node *nodeRun) bool { return node.spec.Node == n.Name })
		if at < 0 {
			spec := r.spec(p, i)
			for _, nodeGroup := range n.NodeGroups {
				all = append(all, citus.Placement{NodeGroup: nodeGroup, Address: citus.Address{Host: cmp.Or(spec.Address, "127.0.0.1"), Port: spec.Port}})
			}
			continue
		}
		report := reports[at]
		for _, state := range report.Citus {
			if state.Group != 0 || state.Coordinates() {
				all = append(all, citus.Placement{NodeGroup: state.NodeGroup, Address: report.Address, State: &state})
			}
		}
		for _, nodeGroup := range n.NodeGroups {
			if nodeGroup.Group != 0 && !slices.ContainsFunc(report.Citus, func(s citus.State) bool { return s.NodeGroup == nodeGroup }) {
				all = append(all, citus.Placement{NodeGroup: nodeGroup, Address: report.Address, Lost: true})
			}
		}
	}
	return all
}
