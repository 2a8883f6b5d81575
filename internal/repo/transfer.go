package repo

import (
	"context"
	"errors"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file moves objects between copies of a repository, byte for byte.

// Raw is an object as it is stored, checked and ready for another copy.
type Raw struct {
	Key  string
	data []byte
}

// ReadRaw reads an object and checks all of its frames, so that damage is never
// passed on.
func (r *Repo) ReadRaw(ctx context.Context, key string) (Raw, error) {
	data, _, err := r.store.Get(ctx, key, maxObject)
	if errors.Is(err, store.ErrTooLarge) {
		return Raw{}, damaged(key, "it is larger than any object may be")
	} else if err != nil {
		return Raw{}, needed(key, err)
	}
	return Raw{key, data}, r.framer(key).check(data)
}

// Len is the object's size.
func (o Raw) Len() int64 { return int64(len(o.data)) }

// WriteRaw stores an object unless a sound one is there, and reports whether it did.
func (r *Repo) WriteRaw(ctx context.Context, o Raw) (bool, error) {
	return r.writeUnless(ctx, o, func([]byte) bool { return true })
}

// WriteRawPage stores a journal part unless one is there that says as much.
func (s System) WriteRawPage(ctx context.Context, ref JournalRef, o Raw) (bool, error) {
	record := s.JournalPart(ref)
	offered, err := record.decode(o.data)
	if err != nil {
		return false, err
	}
	return s.Repo.writeUnless(ctx, o, func(data []byte) bool {
		stored, err := record.decode(data)
		return err == nil && !offered.extends(stored)
	})
}

// extends reports whether a part is a later version of another.
func (p JournalPart) extends(old JournalPart) bool {
	if p.Stored != old.Stored || len(p.Spans) != len(old.Spans) || len(p.Marks) != len(old.Marks) {
		return p.Stored >= old.Stored && len(p.Spans) >= len(old.Spans) && len(p.Marks) >= len(old.Marks)
	}
	mark, _ := p.LastMark()
	before, _ := old.LastMark()
	return mark.Time.After(before.Time)
}

// writeUnless stores an object, unless the one that is there is sound and enough accepts it.
// It reports whether it wrote.
func (r *Repo) writeUnless(ctx context.Context, o Raw, enough func(stored []byte) bool) (bool, error) {
	for cond := (store.Condition{Absent: true}); ; {
		if _, err := r.put(ctx, o.Key, o.data, cond); !errors.Is(err, store.ErrConflict) {
			return err == nil, err
		}
		stored, version, err := r.store.Get(ctx, o.Key, maxObject)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return false, err
		}
		if err == nil && r.framer(o.Key).check(stored) == nil && enough(stored) {
			return false, nil
		}
		cond = store.Unchanged(version)
	}
}

// Listing is objects' sizes by key.
type Listing map[string]int64

// ListMirrored lists the objects under a prefix that are Mirrored.
func (r *Repo) ListMirrored(ctx context.Context, prefix string) (Listing, error) {
	objects, err := r.store.List(ctx, prefix)
	listing := make(Listing, len(objects))
	for _, o := range objects {
		if Mirrored(o.Key) {
			listing[o.Key] = o.Size
		}
	}
	return listing, err
}

// List lists the folder's records.
func (f Folder[T]) List(ctx context.Context) (Listing, error) { return f.repo.ListMirrored(ctx, f.dir) }
