package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// System is what the repository holds for one cluster of a node.
type System struct {
	repo.System
	Info repo.SystemInfo
	// Backups has the oldest first.
	Backups      []repo.Backup
	JournalParts []repo.JournalRef
	WAL          []repo.WALObject
	Memberships  []repo.Membership
	Breaks       []repo.Break
	Findings     repo.Findings
	Branches     []*Branch
	// Trimmed has the IDs of the backups after which expiry may have deleted the WAL.
	Trimmed []string

	// Listed is zero if all of the WAL has just been listed. Otherwise the older WAL is as it was
	// listed at that time.
	Listed time.Time

	// Damage is what could not be read while loading.
	Damage []error
	// Opaque is set when some of the damage hides which WAL is of use.
	Opaque bool

	// timelines are those whose branches have been loaded, or have failed to load.
	timelines []wal.Timeline
}

// Current returns the system's branch that was written last, or nil.
func (s *System) Current() *Branch {
	if len(s.Branches) == 0 {
		return nil
	}
	return s.Branches[len(s.Branches)-1]
}

// LoadSystem reads a system. It reads records before the data that they point
// to, the reverse of the order of writing, so it never sees one without the other.
func LoadSystem(ctx context.Context, system repo.System) (*System, error) {
	return loadSystem(ctx, system, listAll)
}

// listing says how thoroughly the WAL is listed.
type listing int

const (
	listAll listing = iota
	// listRecent goes by expiry's last listing for the older WAL of a long archive.
	listRecent
)

func loadSystem(ctx context.Context, system repo.System, how listing) (*System, error) {
	s := &System{System: system}
	g, gctx := errgroup.WithContext(ctx)
	var backups []repo.Entry[repo.Backup]
	var memberships []repo.Entry[repo.Membership]
	var infoErr, findingsErr error
	g.Go(func() (err error) {
		backups, err = system.Backups().All(gctx)
		return err
	})
	g.Go(func() (err error) {
		memberships, err = system.Memberships().All(gctx)
		return err
	})
	g.Go(func() (err error) {
		s.JournalParts, err = system.JournalParts(gctx)
		return err
	})
	g.Go(func() error {
		s.Info, infoErr = system.Info().Need(gctx)
		return nil
	})
	g.Go(func() error {
		s.Findings, _, findingsErr = system.Findings().Get(gctx)
		return nil
	})
	if err := g.Wait(); err != nil {
		return nil, err
	}
	if !errors.Is(findingsErr, store.ErrNotFound) {
		if err := s.noteDamage(findingsErr); err != nil {
			return nil, err
		}
	}
	s.Backups = readableValues(s, backups)
	s.Memberships = readableValues(s, memberships)
	slices.SortStableFunc(s.Backups, func(a, b repo.Backup) int { return cmp.Compare(a.WAL.End, b.WAL.End) })
	if infoErr == nil && !s.Info.SegmentSize.ValidSegment() {
		infoErr = &repo.DamageError{Key: system.Info().Key(), Reason: "its segment size is impossible"}
	}
	if infoErr != nil {
		if len(s.JournalParts)+len(s.Backups) == 0 && repo.IsMissing(infoErr) {
			// Expiry is in the middle of removing the system.
			return s, nil
		}
		s.Opaque = true
		return s, s.noteDamage(infoErr)
	}

	if err := s.loadBranches(ctx); err != nil {
		return nil, err
	}
	if err := s.listWAL(ctx, how); err != nil {
		return nil, err
	}
	if err := s.loadGapRecords(ctx); err != nil {
		return nil, err
	}
	// A timeline that has only WAL gets a branch too, so that one whose journal is lost does
	// not pass for one that never was.
	for i, o := range s.WAL {
		if i == 0 || s.WAL[i-1].Timeline != o.Timeline {
			if err := s.addBranch(ctx, o.Timeline); err != nil {
				return nil, err
			}
		}
	}
	slices.SortFunc(s.Branches, compareBranches)
	for _, branch := range s.Branches {
		branch.arrange(s.WAL)
	}
	return s, s.forgetExpired(ctx)
}

// loadGapRecords reads the records that explain why WAL ends. They are written first, and so are read after it.
func (s *System) loadGapRecords(ctx context.Context) error {
	var breaks []repo.Entry[repo.Break]
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() (err error) {
		breaks, err = s.System.Breaks().All(ctx)
		return err
	})
	g.Go(func() (err error) {
		s.Trimmed, err = s.System.Trimmed().Names(ctx)
		return err
	})
	err := g.Wait()
	s.Breaks = readableValues(s, breaks)
	return err
}

// manyParts is the number of journal parts from which an archive may be long enough to have a noted listing.
const manyParts = 10

// listWAL sets WAL and Listed.
func (s *System) listWAL(ctx context.Context, how listing) (err error) {
	var noted repo.WALListing
	// A verification that has failed may have found objects missing that the note has.
	if how == listRecent && len(s.JournalParts) >= manyParts && !s.Findings.Failed {
		if noted, err = s.RecentListing(ctx); err != nil {
			return err
		}
	}
	var skimmed bool
	if s.WAL, skimmed, err = s.SkimWAL(ctx, noted, s.Info.Unit()); skimmed {
		s.Listed = noted.Time
	}
	return err
}

// forgetExpired drops the backups that expiry has deleted since they were read,
// whose WAL would seem to have a gap.
func (s *System) forgetExpired(ctx context.Context) error {
	if !slices.ContainsFunc(s.Branches, func(branch *Branch) bool { return len(branch.Gaps()) > 0 }) {
		return nil
	}
	names, err := s.System.Backups().Names(ctx)
	s.Backups = slices.DeleteFunc(s.Backups, func(b repo.Backup) bool { return !slices.Contains(names, string(b.ID)) })
	return err
}

// noteDamage adds damage to the system's list, and returns any other error.
func (s *System) noteDamage(err error) error {
	if errors.Is(err, repo.ErrDamaged) {
		s.Damage = append(s.Damage, err)
		return nil
	}
	return err
}

// readableValues returns the values of the entries that could be read, and adds the others
// to the system's damage.
func readableValues[T any](s *System, entries []repo.Entry[T]) []T {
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

// loadBranches makes a branch of every timeline that has a journal or a backup.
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

// addBranch loads a timeline's history and its newest journal part, unless that has been
// done. A damaged history file leaves the timeline without a branch.
func (s *System) addBranch(ctx context.Context, timeline wal.Timeline) error {
	if slices.Contains(s.timelines, timeline) {
		return nil
	}
	s.timelines = append(s.timelines, timeline)
	history, err := s.History(ctx, timeline)
	if err != nil {
		s.Opaque = true
		return s.noteDamage(err)
	}
	branch := newBranch(s, history)
	for _, p := range s.JournalParts {
		if p.Timeline == timeline {
			branch.HeadRef = p
			branch.rank = p
		} else if p.Timeline < timeline && branch.HeadRef.Timeline == 0 {
			branch.rank = p
		}
	}
	if branch.HeadRef.Timeline != 0 {
		branch.Head, err = branch.journalPart(ctx, branch.HeadRef)
	}
	s.Branches = append(s.Branches, branch)
	return err
}

// Branch returns the system's WAL as a server with the given history sees it.
func (s *System) Branch(history wal.History) *Branch {
	branch := newBranch(s, history)
	branch.arrange(s.WAL)
	return branch
}
