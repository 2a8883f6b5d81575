package lifecycle

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file finds out whether an active fork's servers run, and how full they are.

const (
	// inspectLimit bounds the wait for a fork's other hosts.
	inspectLimit = 10 * time.Second
	// remotePollEvery is how often they are asked while a fork is followed.
	remotePollEvery = 2 * time.Second
)

// conditions are how a fork's nodes on other hosts were when they were last asked.
type conditions map[repo.NodeName]restore.Condition

// Inspect returns a fork, and asks its other hosts how their nodes are. List shows the answers too.
func (m *Manager) Inspect(ctx context.Context, id string) (Fork, error) {
	registry := m.registry()
	rec, err := registry.read(id)
	if err != nil {
		return Fork{}, err
	}
	servers := rec.servers()
	servers.Nodes = slices.DeleteFunc(servers.Nodes, func(s recovery.Server) bool { return s.Host == nil })
	if rec.State != Active || len(servers.Nodes) == 0 {
		return registry.view(rec), nil
	}
	ctx, cancel := context.WithTimeout(ctx, inspectLimit)
	defer cancel()
	answers, err := servers.Inspect(ctx)
	if err != nil {
		m.Log.Warn("not every host of the fork answers", "fork", rec.Name, "error", err)
	}
	seen := conditions{}
	for i, answer := range answers {
		if answer != nil {
			seen[servers.Nodes[i].Node.Name] = *answer
		}
	}
	// If this fails, List only shows older answers.
	_ = registry.writeNote(id, conditionsFile, seen)
	f := registry.view(rec)
	for i := range f.Nodes {
		if condition, ok := seen[f.Nodes[i].Name]; ok {
			f.Nodes[i].show(condition)
		}
	}
	return f, nil
}

// showConditions adds to an active fork's nodes how they are.
func (r registry) showConditions(f *Fork) {
	remote, _ := readJSON[conditions](r.path(f.ID, conditionsFile))
	for i := range f.Nodes {
		n := &f.Nodes[i]
		if n.Machine == "" {
			n.show(restore.Inspect(f.ID, n.Result))
		} else if condition, ok := remote[n.Name]; ok {
			n.show(condition)
		}
	}
}

// show enters a node's condition.
func (n *Node) show(c restore.Condition) {
	n.Running = new(c.Running)
	if n.Fill == nil {
		return
	}
	fill := c.Fill
	switch {
	case !c.Present:
		fill = instant.Fill{State: instant.Unmounted, Total: n.Fill.Total, Error: "its directory is gone, or holds something else"}
	case fill.State == instant.Full:
		// A plain directory no longer knows its size.
		fill.Done = n.Fill.Total
		fill.Total = n.Fill.Total
	}
	n.Fill = &fill
}

// withoutConditions returns a fork without what other hosts could not keep up to date.
func (f Fork) withoutConditions() Fork {
	f.Nodes = slices.Clone(f.Nodes)
	for i := range f.Nodes {
		f.Nodes[i].Running = nil
		f.Nodes[i].Fill = nil
	}
	return f
}

// Filling reports whether a fork is an active instant one that still lacks pages.
func (f Fork) Filling() bool {
	return f.State == Active && slices.ContainsFunc(f.Nodes, func(n Node) bool { return n.Fill != nil && n.Fill.State != instant.Full })
}

// AwaitFull follows an active fork until it is full, showing each new reading. It gives up on one that
// will not become full by itself.
func (m *Manager) AwaitFull(ctx context.Context, id string, show func(Fork)) (Fork, error) {
	for {
		f, err := m.Inspect(ctx, id)
		if err != nil {
			return f, err
		}
		if f.State != Active {
			return f, fmt.Errorf("fork %s is %s", f.Name, f.State)
		}
		show(f)
		if err := f.stalled(); err != nil || !f.Filling() {
			return f, err
		}
		pause := pollEvery
		if slices.ContainsFunc(f.Nodes, func(n Node) bool { return n.Machine != "" }) {
			pause = remotePollEvery
		}
		if err := clock.Sleep(ctx, pause); err != nil {
			return f, err
		}
	}
}

// stalled says why a fork will not become full unless someone acts.
func (f Fork) stalled() error {
	for _, n := range f.Nodes {
		switch {
		case n.Fill == nil || n.Fill.State == instant.Full:
		case n.Fill.State != instant.Filling:
			return fmt.Errorf("node %s has %s; run `tidemark forks start %s --fill`", n.Name, n.Fill, f.Name)
		case n.Fill.Damaged:
			return fmt.Errorf("node %s cannot be filled: %s; mend that with `tidemark verify --repair`, or make the fork again with a target and another --backup", n.Name, n.Fill.Error)
		}
	}
	return nil
}
