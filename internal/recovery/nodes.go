package recovery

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
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/restore"
)

// cleanupLimit bounds the removal of what a failed recovery made.
const cleanupLimit = 10 * time.Minute

// restorer rebuilds one node. It is a *restore.Node on this host, and a *remote on another.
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

// nodeRun is the recovery of one node.
type nodeRun struct {
	spec restore.Spec
	// remote is nil for a node on this host.
	remote   *remote
	restorer restorer
}

// nodeSet is the nodes being rebuilt.
type nodeSet []*nodeRun

// each runs a step on all nodes at once. The first failure stops the others, except for
// one that comes after a replay: then the others finish, so that their work is kept too.
func (nodes nodeSet) each(ctx context.Context, step func(ctx context.Context, i int, node *nodeRun) error) error {
	g, ctx := errgroup.WithContext(ctx)
	late := make([]error, len(nodes))
	for i, node := range nodes {
		g.Go(func() error {
			err := step(ctx, i, node)
			if err != nil {
				err = fmt.Errorf("node %s: %w", node.spec.Node, err)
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

// prepare connects to the other hosts and has every node check its place. It changes nothing.
func (r *run) prepare(ctx context.Context, p *plan.Plan) (nodeSet, error) {
	if err := r.checkNames(ctx, p); err != nil {
		return nil, err
	}
	var nodes nodeSet
	for i, n := range p.Nodes {
		if r.options.Node != "" && r.options.Node != n.Name {
			continue
		}
		spec := r.spec(p, i)
		switch {
		case spec.Port > math.MaxUint16:
			return nil, fmt.Errorf("node %s would get port %d; choose a lower --port", n.Name, spec.Port)
		case path.IsAbs(spec.Dir):
			nodes = append(nodes, &nodeRun{spec: spec})
		case r.dryRun:
			// A dry run need not name a directory, and then has no place to check.
			return nil, nil
		default:
			return nil, fmt.Errorf("node %s has no directory; name one with --dir", n.Name)
		}
	}
	if len(nodes) == 0 {
		return nil, fmt.Errorf("the plan has no node %q", r.options.Node)
	}
	if err := r.checkPlaces(nodes); err != nil {
		return nil, err
	}
	err := nodes.each(ctx, func(step context.Context, _ int, node *nodeRun) (err error) {
		if host, ok := r.options.Hosts[node.spec.Node]; ok && r.options.SavedPlan() == nil {
			connector := r.Connector(r.options)
			connector.Access = r.Lender.Lend()
			node.remote, err = dial(step, connector, host, r.Progress)
		}
		return err
	})
	if err == nil {
		nodes.learnAddresses()
		err = nodes.each(ctx, func(ctx context.Context, _ int, node *nodeRun) error {
			if node.remote != nil {
				node.restorer = node.remote
				return node.remote.prepare(ctx, node.spec)
			}
			if node.spec.Standby != nil && r.Program == "" {
				return errors.New("a standby runs the tidemark command to fetch its WAL, and there is none on the PATH; install it, or name it as the Program")
			}
			local, err := restore.Prepare(ctx, r.Formation.Repo, node.spec, r.Progress)
			if err == nil {
				node.restorer = local
			}
			return err
		})
	}
	if err != nil {
		nodes.release()
		return nil, err
	}
	return nodes, nil
}

// checkNames catches an option for a node that the formation does not have.
func (r *run) checkNames(ctx context.Context, p *plan.Plan) error {
	known, err := catalog.NodeNames(ctx, r.Formation)
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(r.options.Hosts)), slices.Collect(maps.Keys(r.options.Settings)), slices.Collect(maps.Keys(r.options.Tablespaces))) {
		if name != "" && !slices.Contains(known, name) {
			return fmt.Errorf("an option names the node %q, and the formation's nodes are %s", name, catalog.Join(known))
		}
	}
	if r.options.Node != "" && r.options.SavedPlan() != nil && r.options.Port == 0 && slices.ContainsFunc(p.Nodes, func(n plan.Node) bool { return len(n.NodeGroups) > 0 && n.Name != r.options.Node }) {
		return errors.New("the nodes of a Citus formation must know each other's ports; give every node of the plan the same --port")
	}
	return nil
}

// checkPlaces refuses directories that overlap on one host. Two nodes would
// write files of the same names there, and each then serve the other's rows.
func (r *run) checkPlaces(nodes nodeSet) error {
	type place struct{ host, dir string }
	var places []place
	for _, node := range nodes {
		host := r.options.Hosts[node.spec.Node].Name
		places = append(places, place{host, node.spec.Dir + "/"})
		for _, dir := range node.spec.Tablespaces {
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

// spec says how to restore the node at an index of the plan.
func (r *run) spec(p *plan.Plan, i int) restore.Spec {
	name := p.Nodes[i].Name
	o := r.options
	spec := restore.Spec{
		Plan:        p,
		Node:        name,
		Dir:         o.PGData,
		Fork:        !o.Restore,
		Name:        o.Name,
		ID:          r.ID,
		Private:     o.Private,
		PGBin:       o.PGBin,
		OSUser:      o.OSUser,
		Jobs:        o.Jobs,
		Delta:       o.Delta,
		InUse:       slices.Concat(r.InUse, o.InUse),
		Reindex:     o.Reindex,
		Request:     r.relativeTarget(),
		Settings:    o.settingsOf(name),
		Tablespaces: map[string]string{},
	}
	if s := o.Standby; s != nil {
		spec.Standby = &restore.Standby{Primary: s.Primary, Delay: s.Delay, Access: r.Lender.LendToStandby(r.Formation.Name, name), Program: r.Program}
	}
	if o.Instant {
		spec.Instant = &restore.Instant{Launcher: instant.Launcher{Program: r.Program, Access: r.Lender.Lend()}, NoFill: o.NoFill}
	}
	maps.Copy(spec.Tablespaces, r.options.Tablespaces[""])
	maps.Copy(spec.Tablespaces, r.options.Tablespaces[name])
	host, placed := r.options.Hosts[name]
	for _, other := range p.Nodes {
		if other.Name != name && r.options.Node == "" && r.options.Hosts[other.Name].Name == host.Name {
			spec.Neighbours++
		}
	}
	if spec.Dir == "" {
		spec.Dir = path.Join(cmp.Or(host.Dir, r.options.Dir), string(name))
	}
	if placed && r.options.SavedPlan() != nil {
		spec.Address = host.Name
	}
	if r.options.Port != 0 {
		spec.Port = r.options.Port + i
	}
	return spec
}

// build takes all nodes through each step before any takes the next.
func (r *run) build(ctx context.Context, p *plan.Plan, nodes nodeSet) ([]restore.Result, error) {
	reports := make([]restore.Report, len(nodes))
	results := make([]restore.Result, len(nodes))
	err := nodes.each(ctx, func(ctx context.Context, i int, node *nodeRun) (err error) {
		reports[i], err = node.restorer.Replay(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	addresses := r.addresses(p, nodes, reports)
	if err := nodes.each(ctx, func(ctx context.Context, _ int, node *nodeRun) error { return node.restorer.Detach(ctx, addresses) }); err != nil {
		return nil, err
	}
	err = nodes.each(ctx, func(ctx context.Context, i int, node *nodeRun) (err error) {
		results[i], err = node.restorer.Open(ctx, !r.options.NoStart)
		return err
	})
	return results, err
}

// discard removes what every node made, even though ctx has ended.
func (nodes nodeSet) discard(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupLimit)
	defer cancel()
	failures := make([]error, len(nodes))
	// The second round removes the directory that the nodes shared.
	for range 2 {
		var wg sync.WaitGroup
		for i, node := range nodes {
			wg.Go(func() {
				if err := node.restorer.Discard(ctx); err != nil && failures[i] == nil {
					failures[i] = fmt.Errorf("node %s: could not clean up %s: %w", node.spec.Node, node.spec.Dir, err)
				}
			})
		}
		wg.Wait()
	}
	nodes.release()
	return errors.Join(failures...)
}

// release lets go of the nodes, and ends the connections to their hosts.
func (nodes nodeSet) release() {
	for _, node := range nodes {
		if node.remote != nil {
			node.remote.Release()
		} else if node.restorer != nil {
			node.restorer.Release()
		}
	}
}
