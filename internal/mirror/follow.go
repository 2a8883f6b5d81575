package mirror

import (
	"context"
	"errors"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// errPassDue means that following the WAL is not enough, and a whole pass is due.
var errPassDue = errors.New("the archive has more than new WAL")

// noteTail remembers how far a view reaches, so that follow can go on from there.
func (s *system) noteTail(v view) {
	if n := len(v.journal); n > 0 {
		s.head = v.journal[n-1]
	}
	// Uploads overtake each other, so the tail lies a little before the last object.
	const slack = 8 * 16 << 20
	s.copied = map[string]bool{}
	for _, o := range v.wal {
		if o.Timeline == s.head.Timeline && o.End > slack {
			s.tail = max(s.tail, o.End-slack)
		}
	}
	for _, o := range v.wal {
		if o.Timeline == s.head.Timeline && o.End > s.tail {
			s.copied[s.from.WALKey(o)] = true
		}
	}
}

// follow copies the WAL and the coverage that have come since the last look. It
// takes a few requests however large the archive is.
func (s *system) follow(ctx context.Context) error {
	v, err := s.look(ctx, func(head repo.JournalRef) (objects []repo.WALObject, err error) {
		if head.Timeline != s.head.Timeline || head.Generation < s.head.Generation {
			return nil, errPassDue
		}
		// Each listing covers 4 GiB. The first empty one after the tail's ends the search.
		for at := s.tail; ; at += 1 << 32 {
			near, err := s.from.ListWALNear(ctx, head.Timeline, at)
			if err != nil || len(near) == 0 && at > s.tail {
				return objects, err
			}
			objects = append(objects, slices.DeleteFunc(near, func(o repo.WALObject) bool { return o.End <= s.tail })...)
		}
	})
	if err != nil {
		return err
	}
	var keys []string
	for _, o := range slices.Backward(s.lacking(v.wal, nil)) {
		if key := s.from.WALKey(o); !s.copied[key] {
			keys = append(keys, key)
		}
	}
	if _, err := s.copy(ctx, keys...); err != nil {
		return err
	}
	if err := s.copyFolders(ctx, s.from.Directory()); err != nil {
		return err
	}
	for _, ref := range v.journal {
		if !s.head.After(ref) {
			if err := s.copyJournalPart(ctx, ref, v); err != nil {
				return err
			}
		}
	}
	s.noteTail(v)
	return nil
}

// checkBackups returns errPassDue if the source has a new backup.
func (s *system) checkBackups(ctx context.Context) error {
	names, err := s.from.Backups().Names(ctx)
	if slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(s.backups, name) }) {
		return errPassDue
	}
	return err
}
