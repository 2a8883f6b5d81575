package recovery

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file adds to a plan what the nodes' hosts say of it.

// foresee returns a copy of the plan with the hosts' disks and warnings in it, and how each node
// will differ from its source.
func (r *run) foresee(ctx context.Context, p *plan.Plan, nodes nodeSet) (*plan.Plan, map[repo.NodeName][]restore.Difference) {
	shown := *p
	shown.Foreseen = nil
	shown.Disks = r.sumDisks(nodes)
	notef := func(node repo.NodeName, format string, args ...any) {
		shown.Foreseen = append(shown.Foreseen, fmt.Sprintf("node %s: %s", node, fmt.Sprintf(format, args...)))
	}
	differences := map[repo.NodeName][]restore.Difference{}
	for _, node := range nodes {
		differences[node.spec.Node] = node.restorer.Foresight().Differences
		if node.restorer.Foresight().Resumes {
			notef(node.spec.Node, "an earlier run has replayed %s up to %s, and this one goes on from there; for a later moment, delete that directory first", node.spec.Dir, plan.Stamp(p.TargetTime))
		}
	}
	for i, n := range p.Nodes {
		_, remote := r.options.Hosts[n.Name]
		// A dry run that names no directory has prepared no nodes, so this host is asked directly.
		if nodes == nil && !remote {
			var err error
			if differences[n.Name], err = restore.Foresee(ctx, r.Formation.Repo, r.spec(p, i)); err != nil {
				notef(n.Name, "%v", err)
			}
		}
		for _, d := range differences[n.Name] {
			notef(n.Name, "%s", d.Message)
		}
	}
	for _, d := range shown.Disks {
		if d.Needed > d.Free {
			shown.Foreseen = append(shown.Foreseen, fmt.Sprintf("%s is short of %s, so the recovery will fail unless it compresses", d, progress.Bytes(d.Needed-d.Free)))
		}
	}
	return &shown, differences
}

// sumDisks adds up what the nodes need of each file system.
func (r *run) sumDisks(nodes nodeSet) []plan.Disk {
	type place struct {
		host   string
		device uint64
	}
	disks := map[place]plan.Disk{}
	for _, node := range nodes {
		for device, d := range node.restorer.Foresight().Disks {
			at := place{r.options.Hosts[node.spec.Node].Name, device}
			d.Host = at.host
			d.Needed += disks[at].Needed
			disks[at] = d
		}
	}
	return slices.SortedFunc(maps.Values(disks), func(a, b plan.Disk) int { return cmp.Compare(a.String(), b.String()) })
}

// earlierPlan returns the plan of a run that was asked for the same, and has left its replay.
func (nodes nodeSet) earlierPlan() *plan.Plan {
	for _, node := range nodes {
		if p := node.restorer.Foresight().Earlier; p != nil {
			return p
		}
	}
	return nil
}
