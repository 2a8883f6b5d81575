package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/forks"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file runs fork, pitr and restore.

func runRecovery(e *env, v *values, o fork.Options) error {
	kind := v.Command.Name
	o.Name = kind + "-" + strings.ToLower(repo.TimeName(time.Now()))
	o.Log = e.log
	o.Progress = e.display.Update
	o.DryRun = v.Bool("dry-run")
	o.NoStart = v.Bool("no-start")
	o.Delta = v.Bool("delta")
	o.Port = v.number("port", 65535)
	o.Jobs = v.number("jobs", 256)
	o.PGBin = v.directory("pg-bin")
	o.OSUser = v.String("os-user")
	o.Target.Without = v.StringSlice("without")
	o.Target.Backups = v.backups()
	o.Reindex, o.Request = v.Bool("reindex"), v.movingTarget(o)
	if o.Reindex && o.Standby != nil {
		v.refuse("a standby cannot change its indexes; leave --reindex out")
	}
	v.savedPlan(&o)
	if v.IsSet("name") {
		o.Name = v.String("name")
		v.fail("name", repo.CheckName(kind, o.Name))
	}
	e.readPerNode(v, &o)
	v.destination(&o)
	if len(o.Hosts) > 0 {
		o.Connect = v.connector()
	}

	order := forks.Order{Kind: forks.Kind(kind), Target: describeTarget(o), Access: v.access().encode()}
	if !o.Restore {
		order.TTL = v.duration("ttl", time.Second)
		order.Limit = v.limit()
		order.Wait = v.Bool("wait")
	}

	var err error
	if o.Formation, err = e.openFormation(v); err != nil {
		return err
	}
	if err := v.settleNode(&o); err != nil {
		return err
	}
	if o.Standby != nil {
		o.Standby.Access = v.access().forStandby(o.Formation.Name, o.Node)
	}
	o.InUse = v.pathsInUse()
	o.Planned = func(p *plan.Plan) {
		if !o.DryRun {
			printPlan(e.aside(), p)
		}
	}
	var result *fork.Result
	order.Options = o
	switch {
	case o.DryRun:
		result, err = fork.Run(v.Context.Context, o)
	case o.Restore:
		result, err = e.restore(v, o)
	case v.Bool("detach"):
		return e.detach(v, order)
	default:
		result, err = e.makeFork(v, order)
	}
	var several *drops.AmbiguousError
	if errors.As(err, &several) {
		printDrops(e.aside(), several.Events)
	}
	if err != nil {
		return err
	}
	document := struct {
		*fork.Result
		CarryBack []string `json:"carry_back,omitzero"`
	}{Result: result}
	if !o.Restore {
		document.CarryBack = e.carryBack(v, result)
	}
	return show(e, document, func(w io.Writer) {
		printResult(w, result, o, v.access())
		if document.CarryBack != nil {
			printCarryBack(w, result.Undone, document.CarryBack)
		}
	})
}

func (e *env) makeFork(v *values, order forks.Order) (*fork.Result, error) {
	job, err := e.forks(v).Create(v.Context.Context, order)
	var unrecorded *forks.RegistryError
	if errors.As(err, &unrecorded) && order.TTL == 0 { // which is no reason to refuse a recovery
		e.log.Warn("`tidemark forks` will not know of this copy", "reason", err)
		return fork.Run(v.Context.Context, order.Options)
	} else if err != nil {
		return nil, err
	}
	result, err := job.Run(v.Context.Context, order.Options)
	if err != nil {
		job.Withdraw(v.Context.Context)
	}
	return result, err
}

func (e *env) detach(v *values, order forks.Order) error {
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

// movingTarget returns the target as it was typed, if that means a later moment when it
// is typed again. A restore to the latest moment never settles for an earlier one.
func (v *values) movingTarget(o fork.Options) string {
	if v.String("plan") != "" || v.Command.Name != "fork" && !v.IsSet("target-time") {
		return ""
	}
	return fmt.Sprintf("%q", []any{v.Command.Name, v.String("to"), v.String("target-time"), v.String("timeline"), v.String("as-of"), o.Target.Without, o.Target.Backups})
}

func describeTarget(o fork.Options) string {
	switch t := o.Target; {
	case o.Saved != nil:
		return "a saved plan"
	case o.Before != nil && o.Before.Name != "":
		return "before the drop of " + o.Before.Name
	case o.Before != nil:
		return fmt.Sprint("before transaction ", o.Before.XID)
	case o.Now:
		return "now"
	case t.Point != "":
		return "restore point " + t.Point
	case t.LSN != 0:
		return "LSN " + t.LSN.String()
	case !t.Time.IsZero():
		return plan.Stamp(t.Time)
	}
	return "latest"
}
