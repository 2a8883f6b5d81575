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

// note reports damage that loses no moment, and returns any other error.
func (r *Report) note(err error, remedy string) error {
	var d *repo.DamageError
	if !errors.As(err, &d) {
		return err
	}
	r.Damage = append(r.Damage, Damage{Object: d.Key, Reason: d.Reason + "; " + remedy, Lost: catalog.Periods{}})
	return nil
}

// checkSmallRecords reads the records that loading passes over when they are damaged.
func checkSmallRecords(ctx context.Context, n *catalog.Node, report *Report) error {
	optional := func(err error, remedy string) error {
		if repo.IsMissing(err) {
			return nil
		}
		return report.note(err, remedy)
	}
	_, errArrival := n.Node.Arrival().Need(ctx)
	_, errRetirement := n.Retirement().Need(ctx)
	_, errPolicy := n.Retention(ctx)
	pauses, err := n.Pauses().All(ctx)
	for _, p := range pauses {
		err = errors.Join(err, optional(p.Damage, "the next expiry deletes it"))
	}
	for _, s := range n.Systems {
		configurations, errList := s.Configurations().All(ctx)
		err = errors.Join(err, errList)
		for _, c := range configurations {
			err = errors.Join(err, optional(c.Damage, "recoveries use the settings from before it, and say so"))
		}
	}
	return errors.Join(err,
		optional(errArrival, "mend it from a mirror, or delete it, and the node counts as having always belonged"),
		optional(errPolicy, "nothing expires until the node's agent is started with --retention, which writes it again"),
		optional(errRetirement, fmt.Sprintf("if the node has left, `tidemark expire --retire %s` writes it again", n.Name)))
}

// memberships looks for lost membership records: those that only a mirror has, or that the
// journal counts. None is deleted before its system is. The mirrors and the journal are read
// before the records, because they are written after them.
func (c *checker) memberships(ctx context.Context) error {
	s := c.system
	if len(s.JournalParts) == 0 {
		// Expiry is in the middle of removing the system.
		return nil
	}
	known := repo.Listing{}
	for _, m := range c.Mirrors {
		// A mirror that cannot be read is passed over. Its own verification reports that.
		theirs, _ := m.Formation(c.Formation.Name).Node(s.Node.Name).System(s.ID).Memberships().List(ctx)
		maps.Copy(known, theirs)
	}
	if len(known) == 0 && c.membershipCount == 0 {
		return nil
	}
	ours, err := s.System.Memberships().List(ctx)
	if err != nil {
		return err
	}
	for key := range known {
		if _, ok := ours[key]; !ok {
			_ = c.noteDamage(missing(key, "it is missing, and a mirror has it"), always)
		}
	}
	maps.Copy(known, ours)
	if len(known) < c.membershipCount {
		reason := fmt.Sprintf("%d of its %d records of the Citus membership are missing", c.membershipCount-len(known), c.membershipCount)
		_ = c.noteDamage(missing(s.System.Memberships().Record("").Key(), reason), always)
	}
	return nil
}

// lostNodes reports the nodes that only a mirror has. Expiry never removes all of a node's
// objects, so such a node has been lost.
func lostNodes(ctx context.Context, o Options) (reports []Report, err error) {
	var known []repo.NodeName
	for _, m := range o.Mirrors {
		// A mirror that cannot be read is passed over. Its own verification reports that.
		theirs, _ := m.Formation(o.Formation.Name).Nodes(ctx)
		known = append(known, theirs...)
	}
	slices.Sort(known)
	if len(known) == 0 {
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
