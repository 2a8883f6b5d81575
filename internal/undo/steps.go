package undo

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgdump"
)

// This file runs the steps that bring definitions back.

// step is one thing to do on the live server.
type step struct {
	// what names it in a conflict or an error.
	what string
	// It is either some statements or some work.
	statements []string
	work       func(context.Context) error

	// essential means that rows depend on it, so that its failure is an error and not a conflict.
	essential bool
	// mayBeDone means that an extension's script or another step may have done it already.
	mayBeDone bool
	// instead is done if it conflicts and conflicts are skipped. outcome says what that leaves.
	instead []string
	outcome string

	// entry is the dump's entry that it is for, if any. It is left out with that entry, and
	// unless it is essential, with any that it needs.
	entry pgdump.ID
	needs []pgdump.ID
}

// alreadyDone has the codes for a duplicate table, a duplicate object, a second primary key,
// and an object that is not in the state for it.
var alreadyDone = []string{"42P07", "42710", "42P16", "55000"}

// runSteps takes each step in turn. leftOut has the entries that are not to be made, and gets those that fail.
func (u *undo) runSteps(ctx context.Context, l *live, steps []step, leftOut map[pgdump.ID]bool) error {
	for _, s := range steps {
		if leftOut[s.entry] || !s.essential && slices.ContainsFunc(s.needs, func(id pgdump.ID) bool { return leftOut[id] }) {
			leftOut[s.entry] = s.entry != 0
			continue
		}
		done, err := u.runStep(ctx, l, s)
		if err != nil {
			return err
		}
		if !done && s.entry != 0 {
			leftOut[s.entry] = true
		}
	}
	return nil
}

// runStep takes a step. If it fails and is not essential, that is a conflict.
func (u *undo) runStep(ctx context.Context, l *live, s step) (done bool, err error) {
	if s.work != nil {
		err = l.attempt(ctx, s.what, func() error { return s.work(ctx) })
	} else {
		err = l.try(ctx, s.what, s.statements...)
	}
	server, refused := errors.AsType[*pgconn.PgError](err)
	_, fatal := errors.AsType[*fatalError](err)
	switch {
	case err == nil, s.mayBeDone && slices.Contains(alreadyDone, pg.Code(err)):
		return true, nil
	case fatal, !refused:
		return false, err
	case isLackOfResources(server):
		return false, fmt.Errorf("%s: %w; nothing was changed", s.what, err)
	case s.essential && s.instead == nil:
		return false, refusef("%s cannot be put back: %w", s.what, err)
	}
	conflict := Conflict{Name: s.what, Reason: server.Message}
	if server.Detail != "" {
		conflict.Reason += ": " + server.Detail
	}
	u.result.addConflict(conflict)
	if !u.SkipConflicts {
		return false, u.result.conflictError()
	}
	if s.instead != nil && l.try(ctx, s.what, s.instead...) == nil {
		u.result.notef("%s %s", s.what, s.outcome)
		return true, nil
	}
	if s.essential {
		return false, refusef("%s cannot be put back: %w", s.what, err)
	}
	return false, nil
}

// isLackOfResources reports whether an error is about the server, and not about the step: a
// lost connection, a full disk, a limit, a cancellation or a fault.
func isLackOfResources(err *pgconn.PgError) bool {
	return slices.Contains([]string{"08", "40", "53", "54", "57", "58"}, err.Code[:min(len(err.Code), 2)])
}
