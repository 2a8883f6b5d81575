package status

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file sums up what is kept past the window.

// Kept is a moment that is kept past the window.
type Kept struct {
	repo.Kept
	Usable bool `json:"usable"`
}

// readKept reads the kept moments. It leaves out one that is too new for the catalog to have all of it.
func readKept(ctx context.Context, f *catalog.Formation) (repo.KeptList, error) {
	list, err := f.ReadKept(ctx)
	list.Moments = slices.DeleteFunc(list.Moments, func(k repo.Kept) bool { return k.Created.After(f.Loaded) && f.CheckKept(k) != nil })
	return list, err
}

// addKept enters the kept moments, and says which of them cannot be recovered.
func (s *Formation) addKept(f *catalog.Formation, list repo.KeptList) {
	s.Kept = []Kept{}
	for _, k := range list.Moments {
		err := f.CheckKept(k)
		s.Kept = append(s.Kept, Kept{k, err == nil})
		if err != nil {
			s.warn(k.Backup, fmt.Sprintf("the %s backup %s cannot be recovered: %v; see `tidemark verify`, or give it up with `tidemark backups unpin %[2]s`", k.Reason, k.Backup, err))
		}
	}
	for _, name := range list.Damaged {
		s.warn("", fmt.Sprintf("the record %s of a kept backup is damaged; see `tidemark verify`", name))
	}
}

// warn adds a problem to the node that has a backup, or else to the first member. A problem of the formation's
// would be critical.
func (s *Formation) warn(id repo.BackupID, problem string) {
	at := slices.IndexFunc(s.Nodes, func(n Node) bool {
		return n.Member && slices.ContainsFunc(n.Backups, func(b Backup) bool { return b.ID == id })
	})
	if at < 0 {
		at = slices.IndexFunc(s.Nodes, func(n Node) bool { return n.Member })
	}
	if len(s.Nodes) > 0 {
		n := &s.Nodes[max(at, 0)]
		n.Problems = append(n.Problems, problem)
	}
}

// Backups describes a node's backups, by their start.
func Backups(n *catalog.Node, kept []repo.Kept) []Backup {
	backups := []Backup{}
	for _, system := range n.Systems {
		for _, b := range system.Backups {
			described := DescribeBackup(b, n.Uses(b))
			described.Trimmed = slices.Contains(system.Trimmed, string(b.ID))
			for _, k := range kept {
				if k.Uses(b.ID) && !slices.Contains(described.Kept, k.Reason) {
					described.Kept = append(described.Kept, k.Reason)
				}
			}
			backups = append(backups, described)
		}
	}
	slices.SortStableFunc(backups, func(a, b Backup) int { return a.Started.Compare(b.Started) })
	return backups
}

// Recent returns those of some periods that are not merely what is left around old, kept backups.
func (s *Formation) Recent(periods catalog.Periods) catalog.Periods {
	oldest := catalog.Forever
	for _, n := range s.Nodes {
		for _, b := range n.Backups {
			if !b.Trimmed && b.Finished.Before(oldest) {
				oldest = b.Finished
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(periods), func(p catalog.Period) bool { return p.To.Before(oldest) })
}
