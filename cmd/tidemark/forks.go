package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func forksCommand(e *env) *cli.Command {
	sub := func(name, args, summary, description string, run func(*env, *values) error, flags ...cli.Flag) *cli.Command {
		return &cli.Command{
			Name: name, ArgsUsage: args, Usage: summary, Description: description,
			Flags:  append(append(flags, stateFlag()), repoFlags()...),
			Action: func(c *cli.Context) error { return run(e, &values{Context: c}) },
		}
	}
	return &cli.Command{
		Name:  "forks",
		Usage: "list, follow, stop, start and delete the copies that fork and pitr made",
		Subcommands: []*cli.Command{
			sub("list", "", "list the forks", `Lists those that this user made on this host. With --repo it lists that formation's only,
and also those made elsewhere with write access to it.`, runForksList),
			sub("status", "NAME", "show one fork, and how far each node has come", "", runForksStatus,
				toggle("wait", "follow it until it is made or deleted, and exit 1 if that fails"),
				toggle("wait-full", "do that, and then follow an instant fork until it has every page")),
			sub("stop", "NAME", "shut a fork's servers down, and keep its data", "An instant fork is unmounted too.", runForksStop),
			sub("start", "[NAME]", "start a fork's servers again, after a stop or a reboot",
				"An instant fork that is not full needs the repository's credentials and key again.", runForksStart,
				toggle("all", "start every fork that was not stopped on purpose, as at boot"),
				toggle("fill", "have a fork that was made with --no-fill fetch every page after all"),
				foregroundFlag()),
			sub("delete", "NAME", "stop a fork's servers, and remove what it made on every host", "A fork that is still being made is cancelled.", runForksDelete,
				toggle("yes", "do not ask first"),
				toggle("forget", "only take a fork off the repository's list, because its host is gone")),
			sub("reconcile", "", "resume, restart, fail or delete the forks that no one is looking after",
				"Run it from cron or at boot, unless the console is running. A job that is slow but alive is left alone.", runForksReconcile,
				text("stuck-after", "10m", "fail a job that has not renewed its lease for this `TIME`")),
		},
	}
}

// stateDir returns the absolute path of --state-dir, or else of its default under XDG_STATE_HOME
// or the home directory.
func (v *values) stateDir() string {
	dir := v.String("state-dir")
	if state := os.Getenv("XDG_STATE_HOME"); dir == "" && filepath.IsAbs(state) {
		dir = filepath.Join(state, "tidemark")
	}
	if dir == "" {
		home := os.Getenv("HOME")
		if u, err := user.Current(); home == "" && err == nil {
			home = u.HomeDir
		}
		dir = lifecycle.DefaultDir(home)
	}
	absolute, _ := filepath.Abs(dir)
	return absolute
}

// limit reads --max-creating.
func (v *values) limit() int { return max(1, v.number("max-creating", 1000)) }

// forks returns the manager of the forks that are recorded in the state directory.
func (e *env) forks(v *values) *lifecycle.Manager {
	return &lifecycle.Manager{
		Dir:        v.stateDir(),
		Program:    program(),
		Passphrase: v.String("passphrase"),
		Log:        e.log,
		CarryBack:  func(r *recovery.Result) []string { return e.carryBack(v, r) },
	}
}

// forkFilter selects the forks of the repository and formation that the options name, if they name
// any. It does not open the repository, since that may be gone.
func (e *env) forkFilter(v *values) lifecycle.Filter {
	var location string
	if v.String("repo") != "" {
		if a := e.access(v); a != nil {
			location = a.First().Name
		}
	}
	formation := v.formation()
	chosen := v.IsSet("formation")
	return func(p audit.Parent) bool {
		return (location == "" || p.Repository == location) && (!chosen || p.Formation == formation)
	}
}

// knownForks returns the forks that are recorded here. If the repository is named and answers, it
// adds those made elsewhere, and returns the formation too.
func (e *env) knownForks(v *values) ([]lifecycle.Fork, repo.Formation) {
	named := e.forkFilter(v)
	if v.String("repo") == "" || v.err != nil {
		return e.forks(v).List(named), repo.Formation{}
	}
	f, err := e.openFormation(v)
	// A fork may have been made from the same repository at another address.
	own := e.forks(v).List(func(p audit.Parent) bool { return named(p) || err == nil && audit.ParentOf(f).Is(p) })
	if err == nil {
		own, err = lifecycle.WithOthers(v.Context.Context, f, own)
	}
	if err != nil {
		e.log.Warn("only the forks made here are known", "reason", err)
	}
	return own, f
}

// findFork finds the fork that the argument names. It asks the repository, and returns the
// formation, only if the fork is not recorded here.
func (e *env) findFork(v *values) (lifecycle.Fork, repo.Formation, error) {
	found, err := lifecycle.Find(e.forks(v).List(e.forkFilter(v)), v.Args().First())
	if v.err != nil || !errors.Is(err, lifecycle.ErrNoFork) {
		return found, repo.Formation{}, cmp.Or(v.err, err)
	}
	all, parent := e.knownForks(v)
	found, err = lifecycle.Find(all, v.Args().First())
	return found, parent, err
}

func runForksList(e *env, v *values) error {
	all, _ := e.knownForks(v)
	if v.err != nil {
		return v.err
	}
	document := struct {
		Forks []lifecycle.Fork `json:"forks"`
	}{all}
	return show(e, document, func(w io.Writer) { printForks(w, all) })
}

func runForksStatus(e *env, v *values) error {
	f, _, err := e.findFork(v)
	if err != nil {
		return err
	}
	ctx := v.Context.Context
	wait := v.Bool("wait") || v.Bool("wait-full")
	if wait && f.Elsewhere {
		return fmt.Errorf("fork %s was made by %s on %s, and can be followed only there", f.Name, f.Owner.User, f.Owner.Host)
	}
	if wait {
		if f, err = e.forks(v).Await(ctx, f.ID, e.showProgress); err != nil {
			return err
		}
	}
	var failure error
	switch {
	case wait && f.Orphaned:
		failure = fmt.Errorf("the process that was working on fork %s has died; run `tidemark forks reconcile`", f.Name)
	case wait && f.State == lifecycle.CreateFailed:
		failure = fmt.Errorf("fork %s failed: %s", f.Name, f.Error)
	case v.Bool("wait-full"):
		f, failure = e.forks(v).AwaitFull(ctx, f.ID, e.showFilling)
	case !f.Elsewhere:
		f, failure = e.forks(v).Inspect(ctx, f.ID)
	}
	if f.ID == "" {
		return failure
	}
	return cmp.Or(failure, show(e, f, func(w io.Writer) { printFork(w, f) }))
}

// showProgress shows how far a fork has been made.
func (e *env) showProgress(f lifecycle.Fork) {
	for _, n := range f.Nodes {
		if f.State.Making() {
			for _, p := range n.Phases {
				e.display.Update(progress.Update{Node: string(n.Name), Phase: p.Name, Done: p.Done, Total: p.Total})
			}
		}
	}
}

// showFilling shows how far an instant fork has been filled.
func (e *env) showFilling(f lifecycle.Fork) {
	for _, n := range f.Nodes {
		if n.Fill != nil {
			e.display.Update(progress.Update{Node: string(n.Name), Phase: progress.Fill, Done: n.Fill.Done, Total: n.Fill.Total})
		}
	}
}

func runForksDelete(e *env, v *values) error {
	ctx := v.Context.Context
	f, parent, err := e.findFork(v)
	switch {
	case err != nil:
		return err
	case f.Elsewhere && v.Bool("forget"):
		if err = lifecycle.ReleaseHolds(ctx, parent, f); err != nil {
			return err
		}
		if err = repo.Forks[lifecycle.Fork](parent).Record(f.ID).End(ctx); err != nil {
			return err
		}
		audit.Of(parent, v.stateDir(), e.log).Record(ctx, repo.ActionDelete, f.Name, "forgotten, and not removed from %s", f.Owner.Host)
		return show(e, f, func(w io.Writer) { fmt.Fprintf(w, "%s is off the list. Nothing was removed.\n", f.Name) })
	case f.Elsewhere:
		return fmt.Errorf("fork %s was made by %s on %s; delete it there, or pass --forget if that host is gone", f.Name, f.Owner.User, f.Owner.Host)
	case v.Bool("forget"):
		return usage.Errorf("--forget is for a fork made elsewhere, and %s was made here; delete it", f.Name)
	case !v.Bool("yes") && f.State != lifecycle.Disabled:
		if err := e.confirm(ctx, f); err != nil {
			return err
		}
	}
	if f, err = e.forks(v).Delete(ctx, f.ID, "deleted on request"); err != nil {
		return err
	}
	return show(e, f, func(w io.Writer) {
		fmt.Fprintf(w, "%s is deleted.\n", f.Name)
		for _, note := range f.Notes {
			fmt.Fprintf(w, "  note: %s\n", note)
		}
	})
}

// confirm asks on stdin whether to delete a fork, and returns an error unless the answer is yes or
// the fork's name.
func (e *env) confirm(ctx context.Context, f lifecycle.Fork) error {
	fmt.Fprintf(e.aside(), "This stops %s and deletes all of its data:\n", f.Name)
	for _, n := range f.Nodes {
		fmt.Fprintf(e.aside(), "  %s\n", nodePlace(n))
	}
	fmt.Fprint(e.stderr, "Go on? [y/N] ")
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answers <- line
	}()
	var answer string
	select {
	case answer = <-answers:
	case <-ctx.Done():
	}
	if !term.IsTerminal(int(os.Stdin.Fd())) || answer == "" {
		fmt.Fprintln(e.stderr)
	}
	answer = strings.ToLower(strings.TrimSpace(answer))
	if answer != "y" && answer != "yes" && answer != strings.ToLower(f.Name) {
		return errors.New("nothing was deleted; answer y, or pass --yes")
	}
	return nil
}

func runForksReconcile(e *env, v *values) error {
	filter := e.forkFilter(v)
	stuck := v.interval("stuck-after", time.Second)
	if v.err != nil {
		return v.err
	}
	outcomes, err := e.forks(v).Reconcile(v.Context.Context, filter, stuck)
	document := struct {
		Actions []lifecycle.Outcome `json:"actions"`
	}{outcomes}
	return cmp.Or(show(e, document, func(w io.Writer) {
		if len(outcomes) == 0 && err == nil {
			fmt.Fprintln(w, "There was nothing to do.")
		}
		for _, o := range outcomes {
			fmt.Fprintf(w, "%s: %s, because %s\n", o.Name, o.Remedy, o.Reason)
		}
	}), err)
}

func forkJobCommand(e *env) *cli.Command {
	return &cli.Command{
		Name: lifecycle.JobCommand, Usage: "make a recorded fork", ArgsUsage: "ID", Hidden: true,
		Action: func(c *cli.Context) error {
			return e.forks(&values{Context: c}).RunDetached(c.Context, c.Args().First(), e.display.Update)
		},
	}
}

func forkTimerCommand(e *env) *cli.Command {
	return &cli.Command{
		Name: lifecycle.TimerCommand, Usage: "delete a fork when its time is up", ArgsUsage: "ID", Hidden: true,
		Action: func(c *cli.Context) error { return e.forks(&values{Context: c}).RunTimer(c.Context, c.Args().First()) },
	}
}
