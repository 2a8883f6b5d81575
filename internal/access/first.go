package access

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file opens the first copy alone, which is the one that commands write to.

// OpenFunc opens the first copy. With create it makes the repository if there is none,
// and proves that it can be written to.
type OpenFunc func(ctx context.Context, create bool) (*repo.Repo, error)

// Opener returns a function that opens the first copy, as often as it takes.
func (a *Access) Opener(ctx context.Context) (OpenFunc, error) {
	keys, err := a.Keys()
	if err != nil {
		return nil, err
	}
	s, err := a.openStore(ctx, a.First(), a.config.Patience, a.config.Log)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, create bool) (*repo.Repo, error) {
		if create {
			return repo.Create(ctx, s, keys...)
		}
		return repo.Open(ctx, s, keys...)
	}, nil
}

// OpenFirst opens the formation in the first copy, which must exist.
func (a *Access) OpenFirst(ctx context.Context) (repo.Formation, error) {
	open, err := a.Opener(ctx)
	if err != nil {
		return repo.Formation{}, err
	}
	r, err := open(ctx, false)
	return r.Formation(a.config.Formation), err
}

// Writer is Opener for a command that stores data. Where the first copy is lost and a
// mirror is not, its error is not repo.ErrNoRepository, so that no empty one is made.
func (a *Access) Writer(ctx context.Context) (OpenFunc, error) {
	open, err := a.Opener(ctx)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, create bool) (*repo.Repo, error) {
		r, err := open(ctx, create)
		if !errors.Is(err, repo.ErrNoRepository) || !a.HasMirrors() {
			return r, err
		}
		for _, mirror := range a.openCopies(ctx)[1:] {
			// Another node's agent may have made both copies just now.
			r, again := open(ctx, false)
			if again == nil {
				return r, nil
			}
			if mirror.exists() && errors.Is(again, repo.ErrNoRepository) {
				return nil, fmt.Errorf("there is no repository at %s, and its mirror %s has one; fill it again with `tidemark verify --repair`, or make the mirror the --repo", a.First(), mirror.Location)
			}
		}
		return nil, err
	}, nil
}
