package s3store

import (
	"context"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

func (s stepping) Dirs(ctx context.Context, dir string) ([]string, error) {
	level, err := s.list(ctx, dir, true, everything)
	var names []string
	for _, key := range level.dirs {
		names = append(names, strings.TrimSuffix(strings.TrimPrefix(key, dir), "/"))
	}
	slices.Sort(names)
	names = slices.Compact(names)
	// MinIO lists a directory for as long as it has the delete markers of its objects.
	if len(names) == 0 || !s.is(seaweedFS) && !s.mayKeepVersions(ctx) {
		return names, err
	}

	filled := make([]bool, len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, name := range names {
		g.Go(func() (err error) {
			filled[i], err = s.hasObject(ctx, dir+name+"/")
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	var kept []string
	for i, name := range names {
		if filled[i] {
			kept = append(kept, name)
		}
	}
	return kept, nil
}

// hasObject reports whether any object is below a directory. It lists one level at a time, since
// one of the first levels usually has an object.
func (s stepping) hasObject(ctx context.Context, dir string) (bool, error) {
	anyObject := func(c contents) bool { return len(c.objects) > 0 }
	level, err := s.list(ctx, dir, true, anyObject)
	if err != nil || anyObject(level) {
		return err == nil, err
	}
	for _, below := range level.dirs {
		// A store may list a directory within itself, which must not be entered again.
		if len(below) <= len(dir) {
			continue
		}
		if found, err := s.hasObject(ctx, below); found || err != nil {
			return found, err
		}
	}
	return false, nil
}
