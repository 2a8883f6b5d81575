package verify

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file checks the small records that no other object points to.

// checkNotes reads the records that loading passes over when they are damaged.
func checkNotes(ctx context.Context, n *catalog.Node, report *Report) error {
	note := func(err error, remedy string) error {
		var d *repo.DamageError
		if !errors.As(err, &d) {
			return err
		}
		if !d.Missing {
			report.Damage = append(report.Damage, Damage{Object: d.Key, Reason: d.Reason + "; " + remedy})
		}
		return nil
	}
	_, errArrival := n.Node.Arrival().Need(ctx)
	_, errRetirement := n.Retirement().Need(ctx)
	pauses, err := n.Pauses().All(ctx)
	for _, p := range pauses {
		err = errors.Join(err, note(p.Damage, "the next expiry deletes it"))
	}
	return errors.Join(err,
		note(errArrival, "mend it from a mirror, or delete it, and the node counts as having always belonged"),
		note(errRetirement, fmt.Sprintf("if the node has left, `tidemark expire --retire %s` writes it again", n.Name)))
}

// rosters looks for those that only a mirror has. None is deleted before its
// system is, and a mirror is read first because it is written last.
func (c *checker) rosters(ctx context.Context) error {
	s := c.system
	if len(s.Pages) == 0 {
		return nil // expiry is removing it
	}
	known := repo.Listing{}
	for _, m := range c.Mirrors {
		theirs, _ := m.Formation(c.Formation.Name).Node(s.Node.Name).System(s.ID).Rosters().List(ctx) // its own verification tells of a failure
		maps.Copy(known, theirs)
	}
	if len(known) == 0 {
		return nil
	}
	ours, err := s.System.Rosters().List(ctx)
	for key := range known {
		if _, ok := ours[key]; !ok && err == nil {
			err = c.found(missing(key, "it is missing, and a mirror has it"), always)
		}
	}
	return err
}

// lostNodes reports the nodes that only a mirror has. Expiry never removes all of one.
func lostNodes(ctx context.Context, o Options) (reports []Report, err error) {
	var known []repo.NodeName
	for _, m := range o.Mirrors {
		theirs, _ := m.Formation(o.Formation.Name).Nodes(ctx) // its own verification tells of a failure
		known = append(known, theirs...)
	}
	if slices.Sort(known); len(known) == 0 {
		return nil, nil
	}
	ours, err := o.Formation.Nodes(ctx)
	for _, name := range slices.Compact(known) {
		if err == nil && !slices.Contains(ours, name) && (o.Node == "" || o.Node == name) {
			reports = append(reports, Report{Node: name, Window: catalog.Periods{}, Damage: []Damage{{
				Object: o.Formation.Node(name).Arrival().Key(), Reason: "it is missing with all of its node, which a mirror has", Lost: catalog.Periods{},
			}}})
		}
	}
	return reports, err
}
