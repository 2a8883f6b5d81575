package verify

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file checks what is kept past the window, where the search for gaps does not look.

// kept looks for the backups and the WAL that the system has for kept moments, and for their records.
func (c *checker) kept(ctx context.Context) error {
	s := c.system
	if s.Opaque {
		return nil
	}
	checked := map[repo.BackupID]bool{}
	for _, k := range c.moments {
		part, ok := k.Of(s.System)
		if !ok {
			continue
		}
		checked[part.Backup] = true
		if _, stored := s.Backup(part.Backup); !stored {
			reason := fmt.Sprintf("it is missing, and is kept as a %s backup", k.Reason)
			_ = c.noteDamage(missing(s.System.Backups().Record(string(part.Backup)).Key(), reason), catalog.Period{From: k.Time, To: k.Time})
		}
		c.keptWAL(part, catalog.Period{From: k.Time, To: k.Time})
	}
	for _, b := range s.Backups {
		if s.StandsAlone(b) && !checked[b.ID] {
			c.keptWAL(repo.KeptNode{Backup: b.ID, Timeline: b.EndTimeline, WAL: b.WAL}, catalog.Period{From: b.Finished, To: b.Finished})
		}
	}
	orphans, err := keep.Orphans(ctx, s.System)
	for _, o := range orphans {
		_ = c.report.note(missing(c.Formation.KeptMoment(o.Moment).Key(), "it is missing or damaged"), o.Remedy())
	}
	return err
}

// keptWAL reports the first gap in the WAL that is kept with a backup, unless that has been reported.
func (c *checker) keptWAL(part repo.KeptNode, moment catalog.Period) {
	gap := c.system.Lacks(part.Timeline, part.WAL)
	if gap.Len() == 0 || slices.ContainsFunc(c.system.Branches, func(branch *catalog.Branch) bool {
		return slices.ContainsFunc(branch.Gaps(), func(known wal.Range) bool { return known.Contains(gap.Start) })
	}) {
		return
	}
	key := c.system.WALKey(repo.WALObject{Range: gap, Timeline: part.Timeline})
	if !slices.ContainsFunc(c.report.Damage, func(d Damage) bool { return d.Object == key }) {
		reason := fmt.Sprintf("the WAL at %s is missing, which the kept backup %s needs", gap.Start, part.Backup)
		c.report.Damage = append(c.report.Damage, Damage{Object: key, Reason: reason, suspect: moment})
	}
}

// checkKeptSystems reports the systems that a kept moment needs, and that the node has lost whole.
func checkKeptSystems(o Options, n *catalog.Node, report *Report) {
	for _, k := range o.moments {
		for _, part := range k.Nodes {
			if part.Node == n.Name && !slices.ContainsFunc(n.Systems, func(s *catalog.System) bool { return s.ID == part.System }) {
				reason := fmt.Sprintf("it is missing with all of its cluster, whose backup %s is kept", part.Backup)
				report.Damage = append(report.Damage, Damage{Object: n.System(part.System).Info().Key(), Reason: reason, suspect: catalog.Period{From: k.Time, To: k.Time}})
			}
		}
	}
}
