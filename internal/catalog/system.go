package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// System is what the repository holds for one cluster of a node.
type System struct {
	repo.System
	Info         repo.SystemInfo
	Backups      []repo.Backup // oldest first
	JournalParts []repo.JournalRef
	WAL          []repo.WALObject
	Memberships  []repo.Membership
	Breaks       []repo.Break
	Findings     repo.Findings
	Branches     []*Branch

	// Damage is what could not be read while loading.
	Damage []error
	// Opaque is set when some of the damage hides which WAL is of use.
	Opaque bool

	timelines []wal.Timeline // whose lines have been loaded, or tried
}

// Current returns the system's line that was written last, or nil.
func (s *System) Current() *Branch {
	if len(s.Branches) == 0 {
		return nil
	}
	return s.Branches[len(s.Branches)-1]
}

// LoadSystem reads a system. It reads records before the data that they point
// to, the reverse of the order of writing, so it never sees one without the other.
func LoadSystem(ctx context.Context, system repo.System) (*System, error) {
	s := &System{System: system}
	g, gctx := errgroup.WithContext(ctx)
	var backups []repo.Entry[repo.Backup]
	var memberships []repo.Entry[repo.Membership]
	var infoErr, findingsErr error
	g.Go(func() (err error) { backups, err = system.Backups().All(gctx); return err })
	g.Go(func() (err error) { memberships, err = system.Memberships().All(gctx); return err })
	g.Go(func() (err error) { s.JournalParts, err = system.JournalParts(gctx); return err })
	g.Go(func() error { s.Info, infoErr = system.Info().Need(gctx); return nil })
	g.Go(func() error { s.Findings, _, findingsErr = system.Findings().Get(gctx); return nil })
	if err := g.Wait(); err != nil {
		return nil, err
	}
	if !errors.Is(findingsErr, store.ErrNotFound) {
		if err := s.tolerate(findingsErr); err != nil {
			return nil, err
		}
	}
	s.Backups, s.Memberships = values(s, backups), values(s, memberships)
	slices.SortStableFunc(s.Backups, func(a, b repo.Backup) int { return cmp.Compare(a.WAL.End, b.WAL.End) })
	if infoErr == nil && !s.Info.SegmentSize.ValidSegment() {
		infoErr = &repo.DamageError{Key: system.Info().Key(), Reason: "its segment size is impossible"}
	}
	if infoErr != nil {
		if len(s.JournalParts)+len(s.Backups) == 0 && repo.IsMissing(infoErr) {
			return s, nil // expiry is removing it
		}
		s.Opaque = true
		return s, s.tolerate(infoErr)
	}

	if err := s.loadBranches(ctx); err != nil {
		return nil, err
	}
	var err error
	if s.WAL, err = system.ListWAL(ctx); err != nil {
		return nil, err
	}
	breaks, err := system.Breaks().All(ctx)
	if err != nil {
		return nil, err
	}
	s.Breaks = values(s, breaks)
	// A timeline whose journal is lost must not pass for one that never was.
	for i, o := range s.WAL {
		if i == 0 || s.WAL[i-1].Timeline != o.Timeline {
			if err := s.addBranch(ctx, o.Timeline); err != nil {
				return nil, err
			}
		}
	}
	slices.SortFunc(s.Branches, compareLines)
	for _, l := range s.Branches {
		l.arrange(s.WAL)
	}
	return s, s.forgetExpired(ctx)
}

// forgetExpired drops the backups that expiry has deleted since they were read,
// whose WAL would seem to have a gap.
func (s *System) forgetExpired(ctx context.Context) error {
	if !slices.ContainsFunc(s.Branches, func(l *Branch) bool { return len(l.Gaps()) > 0 }) {
		return nil
	}
	names, err := s.System.Backups().Names(ctx)
	s.Backups = slices.DeleteFunc(s.Backups, func(b repo.Backup) bool { return !slices.Contains(names, string(b.ID)) })
	return err
}

// tolerate notes damage, and returns any other error.
func (s *System) tolerate(err error) error {
	if errors.Is(err, repo.ErrDamaged) {
		s.Damage = append(s.Damage, err)
		return nil
	}
	return err
}

func values[T any](s *System, entries []repo.Entry[T]) []T {
	var out []T
	for _, e := range entries {
		if e.Damage != nil {
			s.Damage = append(s.Damage, e.Damage)
		} else {
			out = append(out, e.Value)
		}
	}
	return out
}

// loadBranches makes a line of every timeline that has a journal or a backup.
func (s *System) loadBranches(ctx context.Context) error {
	for _, b := range s.Backups {
		if err := s.addBranch(ctx, b.EndTimeline); err != nil {
			return err
		}
	}
	for _, p := range s.JournalParts {
		if err := s.addBranch(ctx, p.Timeline); err != nil {
			return err
		}
	}
	return nil
}

func (s *System) addBranch(ctx context.Context, timeline wal.Timeline) error {
	if slices.Contains(s.timelines, timeline) {
		return nil
	}
	s.timelines = append(s.timelines, timeline)
	history, err := s.History(ctx, timeline)
	if err != nil {
		s.Opaque = true
		return s.tolerate(err)
	}
	l := newBranch(s, history)
	for _, p := range s.JournalParts {
		if p.Timeline == timeline {
			l.HeadRef = p
			l.rank = p
		} else if p.Timeline < timeline && l.HeadRef.Timeline == 0 {
			l.rank = p
		}
	}
	if l.HeadRef.Timeline != 0 {
		l.Head, err = l.page(ctx, l.HeadRef)
	}
	s.Branches = append(s.Branches, l)
	return err
}

// Branch returns the system's WAL as a server with the given history sees it.
func (s *System) Branch(history wal.History) *Branch {
	l := newBranch(s, history)
	l.arrange(s.WAL)
	return l
}
