package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file finds out which nodes a formation has, those that have been deleted included.

// nodeNames are a formation's nodes: those with a directory, those on the roll, and both together.
type nodeNames struct{ stored, enrolled, all []repo.NodeName }

// NodeNames lists a formation's nodes, or says which formations there are.
func NodeNames(ctx context.Context, f repo.Formation) ([]repo.NodeName, error) {
	names, err := listNodes(ctx, f)
	return names.all, err
}

func listNodes(ctx context.Context, f repo.Formation) (names nodeNames, err error) {
	var g errgroup.Group
	g.Go(func() (err error) {
		names.stored, err = f.Nodes(ctx)
		return err
	})
	g.Go(func() error {
		roll, err := f.Roll().Names(ctx)
		for _, name := range roll {
			names.enrolled = append(names.enrolled, repo.NodeName(name))
		}
		return err
	})
	if err := g.Wait(); err != nil {
		return nodeNames{}, err
	}
	names.all = slices.Compact(slices.Sorted(slices.Values(slices.Concat(names.stored, names.enrolled))))
	if len(names.all) == 0 {
		return names, noNodes(ctx, f)
	}
	return names, nil
}

// noNodes is the error for a formation that has no node.
func noNodes(ctx context.Context, f repo.Formation) error {
	others, err := f.Repo.Formations(ctx)
	if err != nil {
		return err
	}
	others = slices.DeleteFunc(others, func(o repo.FormationName) bool { return o == f.Name })
	if len(others) == 0 {
		return fmt.Errorf("the repository at %s holds nothing yet; start `tidemark agent` beside each server", f.Repo)
	}
	return fmt.Errorf("the repository has no formation %q; choose one of %s with --formation", f.Name, Join(others))
}

// consultRoll sets Enrolled and Lost, and gives a node that is lost its time of arrival back.
func (n *Node) consultRoll(ctx context.Context, names nodeNames) (err error) {
	n.Enrolled = slices.Contains(names.enrolled, n.Name)
	// A node that came between the two listings has its arrival by now.
	n.Lost = !slices.Contains(names.stored, n.Name) && n.Arrival.Time.IsZero() && len(n.Systems) == 0
	if n.Lost {
		n.Arrival, err = n.Roll().Record(string(n.Name)).Need(ctx)
	}
	if errors.Is(err, repo.ErrDamaged) {
		return nil
	}
	return err
}

// Loss says what a user can do about a node that is lost.
func (n *Node) Loss() string {
	return fmt.Sprintf("all of node %s has been deleted from the repository (start its agent, or mend it from a mirror with `tidemark verify --repair`; "+
		"--without %[1]s recovers the others, and `tidemark expire --retire %[1]s` forgets it)", n.Name)
}
