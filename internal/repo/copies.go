package repo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file reads a repository through all of its copies at once.

// At opens the copy of the repository that another store holds. With create set,
// it starts one if there is none, and brings the marker there up to date.
func (r *Repo) At(ctx context.Context, s store.Store, create bool) (*Repo, error) {
	other := &Repo{store: s, marker: r.marker, secret: r.secret, openedBy: r.openedBy}
	m, version, err := readMarker(ctx, s)
	switch {
	case err == nil && m.ID != r.marker.ID:
		return nil, fmt.Errorf("%s holds another repository than %s, and is left as it is; give the mirror an empty place", s, r)
	case !create:
		return other, err
	case err != nil && !errors.Is(err, ErrNoRepository) && !errors.Is(err, ErrDamaged):
		return nil, err
	}
	// The marker is read again, since the repository's keys may have changed since it was
	// opened.
	own, _, ownErr := readMarker(ctx, r.store)
	if ownErr != nil || own.ID != r.marker.ID {
		own = r.marker
	}
	if errors.Is(err, ErrDamaged) {
		if err := other.checkKinship(ctx, r); err != nil {
			return nil, err
		}
	}
	if err != nil || m.Revision < own.Revision {
		if err := writeMarker(ctx, s, own, store.Unchanged(version)); errors.Is(err, store.ErrConflict) {
			return r.At(ctx, s, false)
		} else if err != nil {
			return nil, fmt.Errorf("write to %s: %w", s, err)
		}
	}
	return other, other.prepareWriting(ctx)
}

// checkKinship returns an error unless a copy with a damaged marker is empty, or has a system
// in common with the source. The source's marker would make another repository's data
// unreadable.
func (r *Repo) checkKinship(ctx context.Context, source *Repo) error {
	formations, err := r.Formations(ctx)
	if err != nil || len(formations) == 0 {
		return err
	}
	for _, name := range formations {
		nodes, err := r.Formation(name).Nodes(ctx)
		if err != nil {
			return err
		}
		for _, node := range nodes {
			here, errHere := r.Formation(name).Node(node).Systems(ctx)
			there, errThere := source.Formation(name).Node(node).Systems(ctx)
			if err := errors.Join(errHere, errThere); err != nil {
				return err
			}
			for _, id := range here {
				_, _, err := r.Formation(name).Node(node).System(id).Info().Get(ctx)
				if slices.Contains(there, id) && !errors.Is(err, ErrDamaged) {
					return nil
				}
			}
		}
	}
	return fmt.Errorf("%s has lost its marker, and nothing shows that it is a copy of %s; %s", r, source, putBack)
}

// Through returns the repository with its mirrors behind it. Listings then have
// what any copy has, and what one copy cannot give is read from the next.
// Writes go to the first alone.
func (r *Repo) Through(mirrors []*Repo, log *slog.Logger) *Repo {
	if len(mirrors) == 0 {
		return r
	}
	c := &copies{Store: r.store, log: log, all: []*copyOf{{Store: r.store}}}
	for _, m := range mirrors {
		c.all = append(c.all, &copyOf{Store: m.store})
	}
	through := *r
	through.store = c
	through.copies = c
	return &through
}

// ReadOnly returns the repository as credentials without write access see it.
func (r *Repo) ReadOnly() *Repo {
	reader := *r
	reader.store = store.ReadOnly(r.store)
	return &reader
}

// copies is a store that lists all copies of a repository together. Everything else goes to
// the embedded store, which is the first copy.
type copies struct {
	store.Store
	all []*copyOf
	log *slog.Logger
	// warned has the warnings that have been logged, so that each is logged once.
	warned sync.Map
}

// copyOf is the store of one copy.
type copyOf struct {
	store.Store
	// failed is when the copy last failed to answer, in Unix seconds.
	failed atomic.Int64
}

// down reports whether the copy has failed within the last ten minutes. It is then passed
// over, so that not every request waits for it.
func (o *copyOf) down() bool { return time.Since(time.Unix(o.failed.Load(), 0)) < 10*time.Minute }

func (c *copies) warn(from store.Store, message string, err error) {
	if _, again := c.warned.LoadOrStore(message+from.String(), true); !again {
		c.log.Warn(message, "copy", from.String(), "reason", err)
	}
}

// up returns the copies that are not down, or all of them if they all are.
func (c *copies) up() []*copyOf {
	if up := slices.DeleteFunc(slices.Clone(c.all), func(o *copyOf) bool { return o.down() }); len(up) > 0 {
		return up
	}
	return c.all
}

// read tries each copy until one gives what is wanted. Failing that, it returns
// the error that proves least: something is absent only if every copy says so.
func (r *Repo) read(ctx context.Context, key string, from func(store.Store) error) error {
	if r.copies == nil {
		return from(r.store)
	}
	if !Mirrored(key) {
		if k := findKind(key); k != nil && k.copying == trueOfOneCopy {
			return fmt.Errorf("%s: %w", key, store.ErrNotFound)
		}
		return from(r.store)
	}
	var first error
	for _, o := range r.copies.up() {
		err := from(o.Store)
		absent := errors.Is(err, store.ErrNotFound) || IsMissing(err)
		switch {
		case err == nil && first != nil:
			r.copies.warn(o, "reading from a mirror", first)
			return nil
		case err == nil || ctx.Err() != nil:
			return err
		case store.IsTransient(err):
			o.failed.Store(time.Now().Unix())
		}
		if first == nil || !absent && (errors.Is(first, store.ErrNotFound) || IsMissing(first)) {
			first = err
		}
	}
	return first
}

// gather asks every copy for a list, and merges the answers by name. Only the first copy must
// answer, since a mirror may lag anyway.
func gather[T any](c *copies, ask func(store.Store) ([]T, error), name func(T) string) ([]T, error) {
	up := slices.DeleteFunc(slices.Clone(c.all), func(o *copyOf) bool { return o != c.all[0] && o.down() })
	lists := make([][]T, len(up))
	failures := make([]error, len(up))
	var wg sync.WaitGroup
	for i, o := range up {
		wg.Go(func() { lists[i], failures[i] = ask(o.Store) })
	}
	wg.Wait()
	for i, err := range failures {
		if err != nil && i == 0 {
			return nil, err
		} else if err != nil {
			up[i].failed.Store(time.Now().Unix())
			c.warn(up[i], "going on without a mirror", err)
		}
	}
	all := slices.Concat(lists...)
	slices.SortStableFunc(all, func(a, b T) int { return strings.Compare(name(a), name(b)) })
	return slices.CompactFunc(all, func(a, b T) bool { return name(a) == name(b) }), nil
}

func (c *copies) List(ctx context.Context, prefix string) ([]store.Object, error) {
	return gather(c, func(s store.Store) ([]store.Object, error) { return s.List(ctx, prefix) }, func(o store.Object) string { return o.Key })
}

func (c *copies) Dirs(ctx context.Context, dir string) ([]string, error) {
	return gather(c, func(s store.Store) ([]string, error) { return s.Dirs(ctx, dir) }, func(name string) string { return name })
}
