package repo

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ErrMirrorDiverged means that a mirror has a history that is not its repository's.
var ErrMirrorDiverged = errors.New("has gone its own way")

// CheckMirror refuses a mirror into which a restored server has archived while the
// formation lived on, as after a rehearsal. Read together, the two copies would
// give that server's rows for the formation's. What cannot be read proves nothing.
func (f Formation) CheckMirror(ctx context.Context, mirror *Repo) error {
	other := mirror.Formation(f.Name)
	nodes, _ := other.Nodes(ctx)
	for _, name := range nodes {
		// Mirroring leaves the lease without a generation, and any writer gives it one.
		if l, _, _ := other.Node(name).Lease().Get(ctx); l.Generation == 0 {
			continue
		}
		systems, _ := other.Node(name).Systems(ctx)
		for _, id := range systems {
			if t := f.Node(name).System(id).foreignTimeline(ctx, other.Node(name).System(id)); t != 0 {
				return fmt.Errorf("%s %w: timeline %d of node %s was archived there, and is not part of %s; give the mirror an empty place, or make it the --repo if that timeline is the real one",
					mirror, ErrMirrorDiverged, t, name, f.Repo)
			}
		}
	}
	return nil
}

// foreignTimeline returns a timeline of another copy that this one has with
// another history, or that this one has outlived without it.
func (s System) foreignTimeline(ctx context.Context, other System) wal.Timeline {
	timelines, _ := other.Timelines(ctx)
	for _, t := range timelines {
		theirs, err := other.History(ctx, t)
		if err != nil {
			continue
		}
		switch ours, err := s.History(ctx, t); {
		case err == nil && !reflect.DeepEqual(ours, theirs):
			return t
		case IsMissing(err):
			if origin := theirs[len(theirs)-1].Origin; origin != nil && s.outlived(ctx, t, origin.Created) {
				return t
			}
		}
	}
	return 0
}

// outlived reports whether an earlier timeline was still being archived after a
// timeline had begun elsewhere.
func (s System) outlived(ctx context.Context, t wal.Timeline, began time.Time) bool {
	parts, _ := s.JournalParts(ctx)
	if slices.ContainsFunc(parts, func(p JournalRef) bool { return p.Timeline >= t }) {
		// This copy has the timeline's journal, so only its history file is lost.
		return false
	}
	for _, ref := range slices.Backward(parts) {
		part, _, _ := s.JournalPart(ref).Get(ctx)
		if mark, ok := part.LastMark(); ok {
			return mark.Time.After(began)
		}
	}
	return false
}
