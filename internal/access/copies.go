package access

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file opens the first copy and the mirrors together.

// Copy is one copy of a repository. Either Repo or Err is set.
type Copy struct {
	store.Location
	Store store.Store // nil if not even the store could be opened
	Repo  *repo.Repo
	Err   error
}

// exists reports whether a repository is known to be there, if only one that these
// keys or this program cannot open.
func (c Copy) exists() bool {
	return c.Err == nil || errors.Is(c.Err, repo.ErrKey) || errors.Is(c.Err, repo.ErrNewerFormat) || errors.Is(c.Err, repo.ErrDamaged)
}

func isOpen(c Copy) bool { return c.Repo != nil }

// openedCopies remembers the copies, so that each is opened only once. One that could
// not be opened then stays left out.
type openedCopies struct {
	mu  sync.Mutex
	all []Copy
	// reader is the repository as Formation last returned it from these copies.
	reader *repo.Repo
}

// Copies returns every copy, the first one first. The error is set if none can be opened.
func (a *Access) Copies(ctx context.Context) ([]Copy, error) {
	a.opened.mu.Lock()
	defer a.opened.mu.Unlock()
	return a.rememberedCopies(ctx)
}

// rememberedCopies opens the copies unless that has been done. The result is remembered only if
// one of them opens. The caller holds a.opened.mu.
func (a *Access) rememberedCopies(ctx context.Context) ([]Copy, error) {
	known := a.opened
	if known.all == nil {
		all := a.openCopies(ctx)
		if !slices.ContainsFunc(all, isOpen) {
			return all, all[0].Err
		}
		known.all = all
		known.reader = nil
	}
	return slices.Clone(known.all), nil
}

// Forget has the next call open the copies afresh, as is needed after one has been made or mended.
func (a *Access) Forget() {
	a.opened.mu.Lock()
	defer a.opened.mu.Unlock()
	a.opened.all = nil
}

// openCopies opens every copy. The first that opens says which repository is meant, and
// the others must be mirrors of that.
func (a *Access) openCopies(ctx context.Context) []Copy {
	_, refusal := a.Keys()
	var all []Copy
	var meant *repo.Repo
	for i, l := range a.locations {
		c := Copy{Location: l, Err: refusal}
		if refusal == nil {
			c = a.openCopy(ctx, l, meant)
		}
		if meant == nil {
			meant = c.Repo
		}
		// A mirror that lags behind must not stand in for a change of key or format.
		if i == 0 && (errors.Is(c.Err, repo.ErrKey) || errors.Is(c.Err, repo.ErrNewerFormat)) {
			refusal = c.Err
		}
		all = append(all, c)
	}
	return all
}

// openCopy opens one copy, as a mirror of meant unless that is nil.
func (a *Access) openCopy(ctx context.Context, l store.Location, meant *repo.Repo) Copy {
	patience := a.config.Patience
	if meant != nil {
		patience = min(patience, briefPatience)
	}
	s, err := a.openStore(ctx, l, patience, a.config.Log)
	if err != nil {
		return Copy{Location: l, Err: err}
	}
	var r *repo.Repo
	if meant == nil {
		r, err = repo.Open(ctx, s, a.keyring.keys...)
	} else if r, err = meant.At(ctx, s, false); err == nil {
		err = meant.Formation(a.config.Formation).CheckMirror(ctx, r)
	}
	if err != nil {
		return Copy{Location: l, Store: s, Err: err}
	}
	return Copy{Location: l, Store: s, Repo: r}
}

// Formation opens the formation for reading through all copies: a mirror gives whatever
// the first copy cannot. Writes go to the first copy, and are refused if that is lost.
func (a *Access) Formation(ctx context.Context) (repo.Formation, error) {
	a.opened.mu.Lock()
	defer a.opened.mu.Unlock()
	all, err := a.rememberedCopies(ctx)
	if err != nil {
		return repo.Formation{}, err
	}
	if a.opened.reader == nil {
		a.opened.reader = a.readThrough(all)
	}
	return a.opened.reader.Formation(a.config.Formation), nil
}

// readThrough joins the copies that are open, and warns of the others.
func (a *Access) readThrough(all []Copy) *repo.Repo {
	log := a.config.Log
	var open []*repo.Repo
	for i, c := range all {
		if isOpen(c) {
			open = append(open, c.Repo)
		} else if i > 0 {
			log.Warn("going on without a mirror", "copy", c.Name, "reason", c.Err)
		}
	}
	if !isOpen(all[0]) {
		log.Warn("using a mirror, which may lack the last moments", "copy", open[0].String(), "reason", all[0].Err)
		open[0] = open[0].ReadOnly()
	}
	return open[0].Through(open[1:], log)
}
