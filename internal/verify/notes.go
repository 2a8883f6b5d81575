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
	err := checkDirectory(ctx, n.Directory(), report)
	for _, s := range n.Systems {
		err = errors.Join(err, checkDirectory(ctx, s.Directory(), report))
	}
	return err
}

// checkDirectory reports the damage among a directory's optional records.
func checkDirectory(ctx context.Context, d repo.Directory, report *Report) error {
	var err error
	for _, problem := range d.CheckRecords(ctx) {
		err = errors.Join(err, report.note(problem.Err, problem.Remedy))
	}
	return err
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

// lostNodes reports the nodes that only the formation's roll or a mirror knows of. Expiry never removes all of a
// node's objects, so such a node has been lost.
func lostNodes(ctx context.Context, o Options, f *catalog.Formation) (reports []Report, err error) {
	reasons := map[repo.NodeName]string{}
	for _, n := range f.Nodes {
		if n.Lost {
			reasons[n.Name] = "it is missing: " + n.Loss()
		}
	}
	for _, m := range o.Mirrors {
		// A mirror that cannot be read is passed over. Its own verification reports that.
		theirs, _ := m.Formation(o.Formation.Name).Nodes(ctx)
		for _, name := range theirs {
			reasons[name] = "it is missing with all of its node, which a mirror has"
		}
	}
	if len(reasons) == 0 {
		return nil, nil
	}
	ours, err := o.Formation.Nodes(ctx)
	for _, name := range slices.Sorted(maps.Keys(reasons)) {
		if err == nil && !slices.Contains(ours, name) && (o.Node == "" || o.Node == name) {
			damage := Damage{Object: o.Formation.Node(name).Arrival().Key(), Reason: reasons[name], Lost: catalog.Periods{}}
			reports = append(reports, Report{Node: name, Window: catalog.Periods{}, Damage: []Damage{damage}})
		}
	}
	return reports, err
}
