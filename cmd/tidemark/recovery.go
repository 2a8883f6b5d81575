package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/carryback"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file runs fork, pitr and restore.

// runRecovery reads the options that the three commands share, recovers, and prints the result.
func runRecovery(e *env, v *values, o tidemark.RecoverOptions) error {
	order := lifecycle.Order{Kind: lifecycle.Kind(v.Command.Name), Options: recovery.Options(o)}
	if !o.Restore {
		order.TTL = v.duration("ttl", time.Second)
		order.Limit = v.limit()
		order.Wait = v.Bool("wait")
	}
	dryRun := v.Bool("dry-run")
	if v.Bool("foreground") && v.Bool("detach") && !dryRun {
		v.refuse("--detach returns at once, and a command that is process 1 or has --foreground must stay with its servers; leave --detach out")
	}
	v.check(order.Options.Check())
	if !dryRun {
		v.check(order.Options.CheckDestination())
	}
	r, err := e.open(v)
	if err != nil {
		return err
	}
	order.Access = accessOf(r)

	var result *tidemark.Recovery
	var forkID string
	switch {
	case dryRun:
		result, err = r.Plan(v.Context.Context, o)
	case o.Restore:
		result, err = r.Recover(v.Context.Context, o)
	case v.Bool("detach"):
		return e.detach(v, order)
	default:
		result, forkID, err = e.makeFork(v, r, order)
	}
	var several *tidemark.AmbiguousError
	if errors.As(err, &several) {
		printDrops(e.aside(), several.Events)
	}
	if err != nil {
		return err
	}
	report := func() error { return e.showRecovery(v, r, order.Options, result) }
	if !v.Bool("foreground") || dryRun || o.NoStart {
		return report()
	}
	return e.attend(v, report, func(ctx context.Context) error {
		if forkID != "" {
			return e.forks(v).Attend(ctx, forkID, e.aside())
		}
		return lifecycle.AttendServers(ctx, localServers(order.Options, result), e.aside())
	})
}

// showRecovery prints a recovery's result, and for a copy the commands that bring back what was
// dropped.
func (e *env) showRecovery(v *values, r *tidemark.Repository, o recovery.Options, result *tidemark.Recovery) error {
	formation, err := accessOf(r).Formation(v.Context.Context)
	if err != nil {
		return err
	}
	document := struct {
		*tidemark.Recovery
		CarryBack []string `json:"carry_back,omitzero"`
	}{Recovery: result}
	if !o.Restore {
		document.CarryBack = e.carryBack(v, result)
	}
	return show(e, document, func(w io.Writer) {
		printResult(w, result, o, accessOf(r).Flags(formation.Repo.String()))
		if document.CarryBack != nil {
			carryback.PrintUndo(w, "the transaction", carryback.UndoCommands(v.Context.Context, accessOf(r), result.Undone))
			carryback.Print(w, result.Undone, document.CarryBack)
		}
	})
}

// makeFork makes a copy that `tidemark forks` knows of. It also returns the ID of its record, unless that
// could not be written.
func (e *env) makeFork(v *values, r *tidemark.Repository, order lifecycle.Order) (*tidemark.Recovery, string, error) {
	ctx := v.Context.Context
	job, err := e.forks(v).Create(ctx, order)
	var unrecorded *lifecycle.RegistryError
	if errors.As(err, &unrecorded) && order.TTL == 0 && !order.Options.Instant {
		// Having nowhere to keep the record is no reason to refuse a recovery that does not need it.
		e.log.Warn("`tidemark forks` will not know of this copy", "reason", err)
		result, err := r.Recover(ctx, tidemark.RecoverOptions(order.Options))
		return result, "", err
	}
	if err != nil {
		return nil, "", err
	}
	result, err := job.Run(ctx)
	if err != nil {
		job.Withdraw(ctx)
		return nil, "", err
	}
	return result, job.ActiveID(), nil
}

// detach records a fork, and leaves the making of it to a process in the background.
func (e *env) detach(v *values, order lifecycle.Order) error {
	job, err := e.forks(v).Create(v.Context.Context, order)
	if err != nil {
		return err
	}
	f, err := job.Detach(v.Context.Context)
	if err != nil {
		return err
	}
	return show(e, f, func(w io.Writer) {
		fmt.Fprintf(w, "%[1]s is being made in the background.\n  follow:   tidemark forks status %[1]s --wait\n", f.Name)
	})
}

// carryBack returns the commands that take what was dropped back to the live server.
func (e *env) carryBack(v *values, r *tidemark.Recovery) []string {
	return carryback.Commands(r, func(node repo.NodeName) string {
		if len(r.Nodes) == 1 {
			return v.String("source")
		}
		// Of several nodes, only a node's own section says that a source is its.
		return strings.Join(e.file.Nodes[node]["source"].Texts, " ")
	})
}
