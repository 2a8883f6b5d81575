package catalog

import (
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file tells what is stored of the backups and moments that are kept past the window.

// StandsAlone reports whether the WAL after a backup may have expired while the backup stays.
func (s *System) StandsAlone(b repo.Backup) bool {
	// The first release kept such backups without noting that it had trimmed their WAL.
	return slices.Contains(s.Trimmed, string(b.ID)) || !s.KeptUntil(b).IsZero()
}

// Backup returns one of the system's backups.
func (s *System) Backup(id repo.BackupID) (repo.Backup, bool) {
	at := slices.IndexFunc(s.Backups, func(b repo.Backup) bool { return b.ID == id })
	if at < 0 {
		return repo.Backup{}, false
	}
	return s.Backups[at], true
}

// BranchOf returns the branch that ends in a timeline, or nil if there is none.
func (s *System) BranchOf(t wal.Timeline) *Branch {
	for _, branch := range s.Branches {
		if branch.Timeline() == t {
			return branch
		}
	}
	return nil
}

// Lacks returns what is not stored of a range along a timeline's history, from the first missing byte on.
// Replay begins with a whole segment, so the range's first one counts too.
func (s *System) Lacks(t wal.Timeline, r wal.Range) wal.Range {
	r.Start = r.Start.Floor(s.Info.SegmentSize)
	if branch := s.BranchOf(t); branch != nil {
		r.Start = min(branch.Reach(r.Start), r.End)
	}
	return r
}

// SystemOf returns the system that is a node's part of a kept moment, or nil if it is gone.
func (f *Formation) SystemOf(part repo.KeptNode) *System {
	for _, n := range f.Nodes {
		for _, s := range n.Systems {
			if n.Name == part.Node && s.ID == part.System {
				return s
			}
		}
	}
	return nil
}

// CheckKept says why a kept moment cannot be recovered, or returns nil.
func (f *Formation) CheckKept(k repo.Kept) error {
	for _, part := range k.Nodes {
		s := f.SystemOf(part)
		if s == nil || s.Opaque {
			return fmt.Errorf("the archive of node %s is missing or damaged", part.Node)
		}
		if _, ok := s.Backup(part.Backup); !ok || slices.Contains(s.Findings.Backups, part.Backup) {
			return fmt.Errorf("backup %s of node %s is missing or damaged", part.Backup, part.Node)
		}
		if gap := s.Lacks(part.Timeline, part.WAL); gap.Len() > 0 {
			return fmt.Errorf("node %s lacks the WAL at %s", part.Node, gap.Start)
		}
	}
	// A node whose agent came soon after the first counts as having belonged all along.
	workers := f.Workers()
	for _, n := range f.Nodes {
		if n.Required(workers).Contains(k.Time) && !slices.ContainsFunc(k.Nodes, func(part repo.KeptNode) bool { return part.Node == n.Name }) {
			return fmt.Errorf("it lacks node %s, which was not archived yet (--without %[1]s leaves that out)", n.Name)
		}
	}
	return nil
}
