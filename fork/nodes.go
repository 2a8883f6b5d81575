package fork

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/restore"
)

// cleanupLimit bounds the removal of what a failed recovery made.
const cleanupLimit = 10 * time.Minute

// restorer rebuilds one node, on this host or another. It is a *restore.Node.
type restorer interface {
	Footprint() restore.Footprint
	Foresight() restore.Foresight
	Replay(context.Context) (restore.Report, error)
	Detach(context.Context, citus.Addresses) error
	Open(ctx context.Context, start bool) (restore.Result, error)
	Keep(context.Context) error
	Discard(context.Context) error
	Release()
}

type nodeRun struct {
	spec     restore.Spec
	remote   *remote // nil on this host
	restorer restorer
}

// nodeSet is the nodes being rebuilt.
type nodeSet []*nodeRun

// each runs a step on all members at once. The first failure stops the others, unless
// it comes after a replay, when the others' work is to be kept too.
func (c nodeSet) each(ctx context.Context, step func(ctx context.Context, i int, m *nodeRun) error) error {
	g, ctx := errgroup.WithContext(ctx)
	late := make([]error, len(c))
	for i, m := range c {
		g.Go(func() error {
			err := step(ctx, i, m)
			if err != nil {
				err = fmt.Errorf("node %s: %w", m.spec.Node, err)
			}
			var unfinished *restore.UnfinishedError
			if errors.As(err, &unfinished) {
				late[i] = err
				return nil
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return errors.Join(late...)
}

// assemble prepares every node, which checks everything and changes nothing.
func (r *run) assemble(ctx context.Context, p *plan.Plan) (nodeSet, error) {
	if err := r.checkNames(ctx, p); err != nil {
		return nil, err
	}
	var c nodeSet
	for i, n := range p.Nodes {
		if r.Node != "" && r.Node != n.Name {
			continue
		}
		spec := r.spec(p, i)
		switch {
		case spec.Port > math.MaxUint16:
			return nil, fmt.Errorf("node %s would get port %d; choose a lower --port", n.Name, spec.Port)
		case path.IsAbs(spec.Dir):
			c = append(c, &nodeRun{spec: spec})
		case r.DryRun: // there is no place to check
			return nil, nil
		default:
			return nil, fmt.Errorf("node %s has no directory; name one with --dir", n.Name)
		}
	}
	if len(c) == 0 {
		return nil, fmt.Errorf("the plan has no node %q", r.Node)
	}
	if err := r.checkPlaces(c); err != nil {
		return nil, err
	}
	err := c.each(ctx, func(step context.Context, _ int, m *nodeRun) (err error) {
		if host, ok := r.Hosts[m.spec.Node]; ok && r.Saved == nil {
			m.remote, err = dial(step, r.Connect, host, r.Progress)
		}
		return err
	})
	if err == nil {
		c.learnAddresses()
		err = c.each(ctx, func(ctx context.Context, _ int, m *nodeRun) error {
			if m.remote != nil {
				m.restorer = m.remote
				return m.remote.prepare(ctx, m.spec)
			}
			node, err := restore.Prepare(ctx, r.Formation.Repo, m.spec, r.Progress)
			if err == nil {
				m.restorer = node
			}
			return err
		})
	}
	if err != nil {
		c.release()
		return nil, err
	}
	return c, nil
}

// checkNames catches an option for a node that the formation does not have.
func (r *run) checkNames(ctx context.Context, p *plan.Plan) error {
	known, err := r.Formation.Nodes(ctx)
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(r.Hosts)), slices.Collect(maps.Keys(r.Settings)), slices.Collect(maps.Keys(r.Tablespaces))) {
		if name != "" && !slices.Contains(known, name) {
			return fmt.Errorf("an option names the node %q, and the formation's nodes are %s", name, catalog.Join(known))
		}
	}
	if r.Node != "" && r.Saved != nil && r.Port == 0 && slices.ContainsFunc(p.Nodes, func(n plan.Node) bool { return len(n.NodeGroups) > 0 && n.Name != r.Node }) {
		return errors.New("the nodes of a Citus formation must know each other's ports; give every node of the plan the same --port")
	}
	return nil
}

// checkPlaces refuses directories that overlap on one host. Two nodes would
// write files of the same names there, and each then serve the other's rows.
func (r *run) checkPlaces(c nodeSet) error {
	type place struct{ host, dir string }
	var places []place
	for _, m := range c {
		host := r.Hosts[m.spec.Node].Name
		places = append(places, place{host, m.spec.Dir + "/"})
		for _, dir := range m.spec.Tablespaces {
			places = append(places, place{host, path.Clean(dir) + "/"})
		}
	}
	for i, a := range places {
		for j, b := range places {
			if i != j && a.host == b.host && strings.HasPrefix(a.dir, b.dir) {
				return fmt.Errorf("%s would be used twice; give each tablespace of each node a directory of its own, with --tablespace NODE:OLD=NEW", b.dir)
			}
		}
	}
	return nil
}

func (r *run) spec(p *plan.Plan, i int) restore.Spec {
	name := p.Nodes[i].Name
	spec := restore.Spec{
		Plan: p, Node: name, Dir: r.PGData, Fork: !r.Restore, Name: r.Name, ID: r.ID, Private: r.Private, Standby: r.Standby,
		PGBin: r.PGBin, OSUser: r.OSUser, Jobs: r.Jobs, Delta: r.Delta, InUse: r.InUse, Reindex: r.Reindex, Request: r.Request,
		Settings: slices.Concat(r.Settings[""], r.Settings[name]), Tablespaces: map[string]string{},
	}
	maps.Copy(spec.Tablespaces, r.Tablespaces[""])
	maps.Copy(spec.Tablespaces, r.Tablespaces[name])
	host, placed := r.Hosts[name]
	for _, other := range p.Nodes {
		if other.Name != name && r.Node == "" && r.Hosts[other.Name].Name == host.Name {
			spec.Neighbours++
		}
	}
	if spec.Dir == "" {
		spec.Dir = path.Join(cmp.Or(host.Dir, r.Dir), string(name))
	}
	if placed && r.Saved != nil {
		spec.Address = host.Name
	}
	if r.Port != 0 {
		spec.Port = r.Port + i
	}
	return spec
}

// learnAddresses gives each node the address by which the others reach it. The
// ends of the ssh connections are addresses that are known to work.
func (c nodeSet) learnAddresses() {
	var here string
	for _, m := range c {
		if m.remote != nil {
			m.spec.Address = m.remote.hello.Server
			here = m.remote.hello.Client
		}
	}
	for _, m := range c {
		at := slices.IndexFunc(m.spec.Plan.Nodes, func(n plan.Node) bool { return n.Name == m.spec.Node })
		if m.remote == nil && here != "" && len(m.spec.Plan.Nodes[at].NodeGroups) > 0 {
			m.spec.Address = here
		}
	}
}

// build takes all nodes through each step before any takes the next.
func (r *run) build(ctx context.Context, p *plan.Plan, c nodeSet) ([]restore.Result, error) {
	reports := make([]restore.Report, len(c))
	results := make([]restore.Result, len(c))
	err := c.each(ctx, func(ctx context.Context, i int, m *nodeRun) (err error) {
		reports[i], err = m.restorer.Replay(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	addresses := r.addresses(p, c, reports)
	if err := c.each(ctx, func(ctx context.Context, _ int, m *nodeRun) error { return m.restorer.Detach(ctx, addresses) }); err != nil {
		return nil, err
	}
	err = c.each(ctx, func(ctx context.Context, i int, m *nodeRun) (err error) {
		results[i], err = m.restorer.Open(ctx, !r.NoStart)
		return err
	})
	return results, err
}

// addresses node groups the nodes by what they say of themselves. The plan node groups those
// that another run rebuilds, and those that have lost a database.
func (r *run) addresses(p *plan.Plan, c nodeSet, reports []restore.Report) citus.Addresses {
	var all citus.Addresses
	for i, n := range p.Nodes {
		at := slices.IndexFunc(c, func(m *nodeRun) bool { return m.spec.Node == n.Name })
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

// discard removes what every member made, even though ctx has ended.
func (c nodeSet) discard(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupLimit)
	defer cancel()
	failures := make([]error, len(c))
	// The second round removes the directory that the nodes shared.
	for range 2 {
		var wg sync.WaitGroup
		for i, m := range c {
			wg.Go(func() {
				if err := m.restorer.Discard(ctx); err != nil && failures[i] == nil {
					failures[i] = fmt.Errorf("node %s: could not clean up %s: %w", m.spec.Node, m.spec.Dir, err)
				}
			})
		}
		wg.Wait()
	}
	c.release()
	return errors.Join(failures...)
}

func (c nodeSet) release() {
	for _, m := range c {
		if m.remote != nil {
			m.remote.Release()
		} else if m.restorer != nil {
			m.restorer.Release()
		}
	}
}
