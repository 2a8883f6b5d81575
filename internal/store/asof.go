package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// ErrNoVersions means that a store keeps only the present.
var ErrNoVersions = errors.New("keeps no earlier versions of its objects")

// ErrNoPast means that a kind of store cannot show an earlier time, whatever it keeps.
var ErrNoPast = errors.New("cannot be read as it was")

// AsOf returns a versioned bucket as it was at a time on its own clock. It can only
// be read. A version that has been removed for good is lacking, as if it never was.
func AsOf(ctx context.Context, s Store, t time.Time) (Store, error) {
	versions := s.Versioning()
	if versions == nil {
		return nil, fmt.Errorf("%s %w", s, ErrNoVersions)
	}
	switch enabled, err := versions.Enabled(ctx); {
	case err != nil:
		return nil, err
	case !enabled:
		return nil, fmt.Errorf("%s %w", s, ErrNoVersions)
	}
	// What is read must not change from one request to the next.
	if _, now := s.Clock().Bounds(time.Now()); t.After(now) {
		return nil, fmt.Errorf("the clock of %s shows only %s", s, now.UTC().Format(time.RFC3339))
	}
	return &past{readOnly: readOnly{s}, versions: versions, at: t}, nil
}

// Present undoes AsOf. It returns any other store as it is.
func Present(s Store) Store {
	if p, ok := s.(*past); ok {
		return p.Store
	}
	return s
}

// past is the Store that AsOf returns.
type past struct {
	readOnly
	versions Versioning
	at       time.Time
	// known has the ObjectVersion of each key that has been listed.
	known sync.Map
}

// follows reports whether a version is newer than another that was listed before it.
// Many stores give times to the second, and list deletions apart from the rest.
func follows(v, other ObjectVersion) bool {
	if !v.Modified.Equal(other.Modified) {
		return v.Modified.After(other.Modified)
	}
	return v.Latest || !other.Latest && other.Deleted && !v.Deleted
}

// scan returns the objects that were under a prefix at the time. After each page it calls enough
// with what it has found, and with the key before which no later page can change that. It ends
// early if enough returns true.
func (p *past) scan(ctx context.Context, prefix string, enough func(found map[string]ObjectVersion, before string) bool) (map[string]ObjectVersion, error) {
	found := map[string]ObjectVersion{}
	for q := (VersionQuery{Prefix: prefix}); ; {
		page, err := p.versions.ListVersions(ctx, q)
		if err != nil {
			return nil, err
		}
		var last string
		for _, v := range page.Versions {
			last = max(last, v.Key)
			if v.Modified.After(p.at) || !v.Ended.IsZero() && !v.Ended.After(p.at) {
				continue
			}
			if other, ok := found[v.Key]; !ok || follows(v, other) {
				found[v.Key] = v
			}
		}
		q.From = page.Next
		if q.From == (VersionCursor{}) {
			break
		}
		if enough(found, last) {
			delete(found, last)
			break
		}
	}
	maps.DeleteFunc(found, func(_ string, v ObjectVersion) bool { return v.Deleted })
	for key, v := range found {
		p.known.Store(key, v)
	}
	return found, nil
}

// find returns the version that a key had at the time.
func (p *past) find(ctx context.Context, key string) (VersionID, error) {
	if v, ok := p.known.Load(key); ok {
		return v.(ObjectVersion).ID, nil
	}
	found, err := p.scan(ctx, key, func(_ map[string]ObjectVersion, before string) bool { return before > key })
	if v, ok := found[key]; ok || err != nil {
		return v.ID, err
	}
	return "", fmt.Errorf("%s: %w", key, ErrNotFound)
}

func (p *past) Get(ctx context.Context, key string, limit int64) ([]byte, Version, error) {
	id, err := p.find(ctx, key)
	if err != nil {
		return nil, "", err
	}
	return p.versions.GetVersion(ctx, key, id, limit)
}

func (p *past) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	id, err := p.find(ctx, key)
	if err != nil {
		return 0, err
	}
	return p.versions.ReadVersionAt(ctx, key, id, buf, off)
}

func (p *past) List(ctx context.Context, prefix string) ([]Object, error) {
	found, err := p.scan(ctx, prefix, func(map[string]ObjectVersion, string) bool { return false })
	var objects []Object
	for _, key := range slices.Sorted(maps.Keys(found)) {
		objects = append(objects, found[key].Object)
	}
	return objects, err
}

func (p *past) Dirs(ctx context.Context, dir string) ([]string, error) {
	var ever []string
	for q := (VersionQuery{Prefix: dir, Dirs: true}); ; {
		page, err := p.versions.ListVersions(ctx, q)
		if err != nil {
			return nil, err
		}
		ever = append(ever, page.Dirs...)
		q.From = page.Next
		if q.From == (VersionCursor{}) {
			break
		}
	}
	slices.Sort(ever)

	var names []string
	for _, prefix := range slices.Compact(ever) {
		found, err := p.scan(ctx, prefix, anyObject)
		if err != nil {
			return nil, err
		}
		if len(found) > 0 {
			names = append(names, strings.TrimSuffix(strings.TrimPrefix(prefix, dir), "/"))
		}
	}
	slices.Sort(names)
	return names, nil
}

// anyObject ends a scan once one object is certain to have existed.
func anyObject(found map[string]ObjectVersion, before string) bool {
	for key, v := range found {
		if key < before && !v.Deleted {
			return true
		}
	}
	return false
}
