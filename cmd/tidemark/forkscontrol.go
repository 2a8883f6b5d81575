package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/shell"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// This file has `forks stop`, `forks start`, and the daemon of an instant fork.

// findOwnFork finds the fork that the argument names, which must have been made here.
func (e *env) findOwnFork(v *values) (lifecycle.Fork, error) {
	f, _, err := e.findFork(v)
	if err == nil && f.Elsewhere {
		err = fmt.Errorf("fork %s was made by %s on %s; run this there", f.Name, f.Owner.User, f.Owner.Host)
	}
	return f, err
}

func runForksStop(e *env, v *values) error {
	f, err := e.findOwnFork(v)
	if err != nil {
		return err
	}
	if f, err = e.forks(v).Stop(v.Context.Context, f.ID); err != nil {
		return err
	}
	return show(e, f, func(w io.Writer) {
		fmt.Fprintf(w, "%[1]s is stopped.\n  start:    tidemark forks start %[1]s\n", f.Name)
		for _, n := range f.Nodes {
			if n.Fill != nil && !n.Fill.HeldUntil.IsZero() {
				fmt.Fprintf(w, "  note:     node %s is %d%% full; start it before %s, or its backup may expire\n", n.Name, n.Fill.Percent(), plan.Stamp(n.Fill.HeldUntil))
			}
		}
	})
}

func runForksStart(e *env, v *values) error {
	if v.Bool("all") == v.Args().Present() {
		return usage.Errorf("name one fork, or pass --all")
	}
	if v.Bool("all") {
		return startAll(e, v)
	}
	f, err := e.findOwnFork(v)
	if err != nil {
		return err
	}
	if f, err = e.forks(v).Start(v.Context.Context, f.ID, v.Bool("fill")); err != nil {
		return err
	}
	return e.reportStarted(v, []lifecycle.Fork{f}, func() error { return show(e, f, func(w io.Writer) { printStarted(w, f) }) })
}

// reportStarted prints the result of `forks start`, and with --foreground stays with the forks.
func (e *env) reportStarted(v *values, forks []lifecycle.Fork, report func() error) error {
	if !v.Bool("foreground") || len(forks) == 0 {
		return report()
	}
	return e.attend(v, report, func(ctx context.Context) error { return e.attendForks(ctx, e.forks(v), forks) })
}

// startAll starts the forks that were neither stopped on purpose nor have run out of time.
func startAll(e *env, v *values) error {
	filter := e.forkFilter(v)
	if v.err != nil {
		return v.err
	}
	started := []lifecycle.Fork{}
	var failures error
	for _, f := range e.forks(v).List(filter) {
		if !f.ShouldRun() {
			continue
		}
		if f, err := e.forks(v).Start(v.Context.Context, f.ID, v.Bool("fill")); err != nil {
			failures = errors.Join(failures, err)
		} else {
			started = append(started, f)
		}
	}
	document := struct {
		Forks []lifecycle.Fork `json:"forks"`
	}{started}
	asText := func(w io.Writer) {
		if len(started) == 0 && failures == nil {
			fmt.Fprintln(w, "There is no fork to start.")
		}
		for _, f := range started {
			printStarted(w, f)
		}
	}
	return e.reportStarted(v, started, func() error { return cmp.Or(show(e, document, asText), failures) })
}

func printStarted(w io.Writer, f lifecycle.Fork) {
	fmt.Fprintf(w, "%s is running.\n", f.Name)
	for _, n := range f.Nodes {
		fmt.Fprintf(w, "\n%s\n", nodePlace(n))
		printFill(w, n.Fill)
		fmt.Fprintf(w, "  connect:  %s\n", shell.Psql(n.Result))
	}
}

func forkDaemonCommand(e *env) *cli.Command {
	return &cli.Command{
		Name: instant.Command, Usage: "serve the files of an instant fork", ArgsUsage: "DIRECTORY", Hidden: true,
		Action: func(c *cli.Context) error {
			log := slog.New(slog.NewTextHandler(e.stderr, nil)).With("process", "tidemark "+instant.Command)
			return instant.Run(c.Context, program(), c.Args().First(), os.Stdin, e.stdout, lentOpener(log), log)
		},
	}
}

func forkWatchdogCommand() *cli.Command {
	return &cli.Command{
		Name: instant.WatchdogCommand, Usage: "stop an instant fork's server when its daemon dies", ArgsUsage: "DIRECTORY", Hidden: true,
		Action: func(c *cli.Context) error { return instant.Watch(c.Args().First(), os.Stdin) },
	}
}
