// Package catalog reads what a repository holds for a formation, and works out
// which moments can be recovered from it.
package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// Formation is what the repository held for a formation when it was loaded.
type Formation struct {
	repo.Formation
	Nodes []*Node
	// Clock is the node whose clock the formation's times are on. Without Citus it
	// is nil, and each node goes by its own.
	Clock *Node
	// Loaded is when the loading began, on the store's clock.
	Loaded time.Time
}

// Node is what the repository holds for a node.
type Node struct {
	repo.Node
	Systems []*System
	// Arrival is zero if its record is missing or damaged.
	Arrival repo.Arrival
	// Retired is nil unless the node has left its formation.
	Retired *repo.Retirement

	// Enrolled means that the formation's roll has the node, and Lost that nothing else is left of it. Both are
	// false for a node that was loaded without its formation.
	Enrolled, Lost bool

	// Since is when the node became part of its formation. It is zero for a node that was
	// loaded without its formation.
	Since time.Time

	// Chains are the node's recoverable periods, in the order in which
	// their timelines were last written.
	Chains []Chain

	// skews are the node's clock minus the formation's, at the ends of its windows.
	skews []knownSkew
}

// LoadFormation reads a formation, which must have at least one node.
func LoadFormation(ctx context.Context, f repo.Formation) (*Formation, error) {
	return loadFormation(ctx, f, 8, listAll, func(*Node) {})
}

// SkimFormation is LoadFormation in a few requests, however long the archives are. It can miss an old
// WAL object that was deleted by hand in the last two hours; see System.Listed.
func SkimFormation(ctx context.Context, f repo.Formation) (*Formation, error) {
	return loadFormation(ctx, f, 8, listRecent, func(*Node) {})
}

// LoadAround reads a formation in the memory of about one node. Of the others it
// keeps the windows and the membership records, and not which objects they have.
func LoadAround(ctx context.Context, f repo.Formation, name repo.NodeName) (*Formation, error) {
	return loadFormation(ctx, f, 1, listAll, func(n *Node) {
		for _, s := range n.Systems {
			if n.Name != name {
				s.WAL = nil
				for _, branch := range s.Branches {
					branch.extents = nil
				}
			}
		}
	})
}

// loadFormation reads atOnce nodes at a time, and calls loaded for each as soon as it is
// read.
func loadFormation(parent context.Context, f repo.Formation, atOnce int, how listing, loaded func(*Node)) (*Formation, error) {
	names, err := listNodes(parent, f)
	if err != nil {
		return nil, err
	}
	out := &Formation{Formation: f, Nodes: make([]*Node, len(names.all)), Loaded: f.Repo.Clock().Now()}
	g, ctx := errgroup.WithContext(parent)
	g.SetLimit(atOnce)
	for i, name := range names.all {
		g.Go(func() (err error) {
			out.Nodes[i], err = loadNode(ctx, f.Node(name), how)
			if err == nil {
				err = out.Nodes[i].consultRoll(ctx, names)
			}
			if err == nil {
				loaded(out.Nodes[i])
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	// A retired node whose data has expired is left out: only its retirement is still
	// stored.
	out.Nodes = slices.DeleteFunc(out.Nodes, func(n *Node) bool { return n.Retired != nil && len(n.Systems) == 0 })
	if err := out.findClock(parent); err != nil {
		return nil, err
	}
	out.findSince()
	return out, nil
}

// Join lists names for a message.
func Join[T ~string](names []T) string {
	texts := make([]string, len(names))
	for i, name := range names {
		texts[i] = string(name)
	}
	return strings.Join(texts, ", ")
}

// Node returns a node by name, or says which there are.
func (f *Formation) Node(name repo.NodeName) (*Node, error) {
	var names []repo.NodeName
	for _, n := range f.Nodes {
		if n.Name == name {
			return n, nil
		}
		names = append(names, n.Name)
	}
	return nil, fmt.Errorf("formation %q has no node %q; its nodes are %s", f.Name, name, Join(names))
}

// LoadNode reads a node, which may be empty.
func LoadNode(ctx context.Context, node repo.Node) (*Node, error) {
	return loadNode(ctx, node, listAll)
}

func loadNode(ctx context.Context, node repo.Node, how listing) (*Node, error) {
	n := &Node{Node: node}
	switch retired, err := node.ReadRetirement(ctx); {
	case err == nil:
		n.Retired = &retired
	case !errors.Is(err, store.ErrNotFound) && !errors.Is(err, repo.ErrDamaged):
		return nil, err
	}
	// Without an arrival record, the node counts as having always belonged.
	var err error
	if n.Arrival, err = node.Arrival().Need(ctx); err != nil && !errors.Is(err, repo.ErrDamaged) {
		return nil, err
	}
	ids, err := node.Systems(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		s, err := loadSystem(ctx, node.System(id), how)
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", node.Name, err)
		}
		n.Systems = append(n.Systems, s)
	}
	return n, n.findChains(ctx)
}

// findChains sets Chains from the branches of all the node's systems.
func (n *Node) findChains(ctx context.Context) error {
	var branches []*Branch
	for _, s := range n.Systems {
		branches = append(branches, s.Branches...)
	}
	slices.SortStableFunc(branches, compareBranches)
	away, err := n.findAway(ctx)
	if err != nil {
		return fmt.Errorf("node %s: %w", n.Name, err)
	}
	n.Chains = nil
	for _, branch := range branches {
		chains, err := branch.chains(ctx)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		for _, chain := range chains {
			chain.Away = away[branch.System]
			n.Chains = append(n.Chains, chain)
		}
	}
	return nil
}

// Reconsider works the node's chains out again after a system's Findings
// have been changed.
func (n *Node) Reconsider(ctx context.Context) error {
	for _, s := range n.Systems {
		for _, branch := range s.Branches {
			branch.arrange(s.WAL)
		}
	}
	return n.findChains(ctx)
}

// compareBranches orders branches by when they were last written.
func compareBranches(a, b *Branch) int {
	return cmp.Or(compareJournalRefs(a.rank, b.rank), cmp.Compare(a.Timeline(), b.Timeline()))
}

// compareJournalRefs orders journal parts by when they were started.
func compareJournalRefs(a, b repo.JournalRef) int {
	return cmp.Or(cmp.Compare(a.Generation, b.Generation), cmp.Compare(a.Sequence, b.Sequence))
}

// Current returns the branch that was written last, or nil.
func (n *Node) Current() *Branch {
	var current *Branch
	for _, s := range n.Systems {
		if branch := s.Current(); branch != nil && (current == nil || compareBranches(branch, current) > 0) {
			current = branch
		}
	}
	return current
}
