package httpstore

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// MaxPage limits the bytes of one page of a listing. It is far more than the entries of a page take.
const MaxPage = 64 << 20

// OwnKey strips the repository's prefix. It refuses the "folders" that consoles make.
func OwnKey(full, prefix string) (string, bool) {
	key, ok := strings.CutPrefix(full, prefix)
	return key, ok && key != "" && !strings.HasSuffix(key, "/")
}

// MaybeIncomplete is the error for a page that lacks what marks the end of a listing.
func MaybeIncomplete(dir string) error {
	return store.Transient(fmt.Errorf("list %s: the answer does not say whether it is complete", dir))
}

// CutShort is the error for a listing that has more, and no way to go on.
func CutShort(dir string) error {
	return store.Transient(fmt.Errorf("list %s: the store cut the listing short", dir))
}

// Contents is what a listing has found.
type Contents struct {
	Objects []store.Object
	// Dirs are whole keys, each with its last slash.
	Dirs []string
}

// Everything is the enough function of a listing that must not end early.
func Everything(Contents) bool { return false }

// AnyObject is the enough function of a listing that ends with its first object.
func AnyObject(c Contents) bool { return len(c.Objects) > 0 }

// Lister reads pages until there are no more, or it has enough. With dirs set, it names the
// directories and does not enter them.
type Lister func(ctx context.Context, prefix string, dirs bool, enough func(Contents) bool) (Contents, error)

// Pager reads one page of a listing. The token is empty for the first, and next for the last.
type Pager func(ctx context.Context, prefix string, dirs bool, token string) (page Contents, next string, err error)

// Lister reads each page in a step. Only the store's word ends a listing, and an empty page does not.
func (p Pager) Lister(step store.Step) Lister {
	return func(ctx context.Context, prefix string, dirs bool, enough func(Contents) bool) (Contents, error) {
		var all Contents
		visited := map[string]bool{}
		for token := ""; ; {
			var page Contents
			var next string
			err := step(ctx, "list "+prefix, 0, func(ctx context.Context) (err error) {
				page, next, err = p(ctx, prefix, dirs, token)
				if err == nil && visited[next] {
					return CutShort(prefix)
				}
				return err
			})
			if err != nil {
				return Contents{}, err
			}
			all.Objects = append(all.Objects, page.Objects...)
			all.Dirs = append(all.Dirs, page.Dirs...)
			if next == "" || enough(all) {
				return all, nil
			}
			visited[next] = true
			token = next
		}
	}
}

// List is Store.List.
func (list Lister) List(ctx context.Context, prefix string) ([]store.Object, error) {
	all, err := list(ctx, prefix, false, Everything)
	slices.SortFunc(all.Objects, func(x, y store.Object) int { return strings.Compare(x.Key, y.Key) })
	return all.Objects, err
}

// Dirs is Store.Dirs for a store that lists no empty directory.
func (list Lister) Dirs(ctx context.Context, dir string) ([]string, error) {
	level, err := list(ctx, dir, true, Everything)
	var names []string
	for _, key := range level.Dirs {
		names = append(names, strings.TrimSuffix(strings.TrimPrefix(key, dir), "/"))
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

// Filled returns those of the directories under dir that have some object below them.
func (list Lister) Filled(ctx context.Context, dir string, names []string) ([]string, error) {
	filled := make([]bool, len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, name := range names {
		g.Go(func() (err error) {
			filled[i], err = list.hasObject(ctx, dir+name+"/")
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
func (list Lister) hasObject(ctx context.Context, dir string) (bool, error) {
	level, err := list(ctx, dir, true, AnyObject)
	if err != nil || AnyObject(level) {
		return err == nil, err
	}
	for _, below := range level.Dirs {
		// A store may list a directory within itself, which must not be entered again.
		if len(below) <= len(dir) {
			continue
		}
		if found, err := list.hasObject(ctx, below); found || err != nil {
			return found, err
		}
	}
	return false, nil
}
