package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/undo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func undoCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:      "undo",
		Usage:     "take one mistake out of the live database, and keep the work since",
		ArgsUsage: "[NAME]",
		Description: `NAME is a table, a table's column, a view, a schema or a database, as drops lists it.
The whole transaction that lost it is undone, in one transaction on the live server. It
prints what it will do, and asks. A value that has been changed again since is a conflict:
it is listed, and nothing is changed.

Examples:
  tidemark undo orders --repo s3://backups/shop --source "host=db1 user=postgres"
  tidemark undo --xid 81234 --repo s3://backups/shop --source "host=db1 user=postgres" --into recovered`,
		Flags: grouped(slices.Concat(repoFlags(), []cli.Flag{
			text("source", "", "the live server's libpq `CONNINFO`, for a superuser; with Citus, the coordinator's"),
			byFlagOnly(text("xid", "", "undo the transaction of this `NUMBER`")),
			text("since", "", "look back for this `TIME`, or to this moment (default: the whole window)"),
			byFlagOnly(text("node", "", "the `NAME` of the node that committed it")),
			toggle("dry-run", "print the plan, and change nothing"),
			byFlagOnly(toggle("yes", "do not ask")),
			byFlagOnly(text("into", "", "put the old rows into this `SCHEMA`, and change nothing else")),
			byFlagOnly(toggle("skip-conflicts", "undo what can be undone, and list the rest")),
			text("lock-timeout", undo.DefaultLockTimeout.String(), "give up after trying for a lock for this `TIME`"),
			text("work-dir", "", "make the private copies in this `DIRECTORY` (default: TMPDIR)"),
			text("jobs", "", "use `N` cores for each private copy (default: half of them, up to 2)"), stateFlag(),
		}, serverFlags())),
		Action: func(c *cli.Context) error { return runUndo(e, &values{Context: c}) },
	}
}

// byFlagOnly keeps an option from being set by a variable or a file, where it would be forgotten.
func byFlagOnly(flag cli.Flag) cli.Flag {
	switch f := flag.(type) {
	case *cli.StringFlag:
		f.EnvVars = nil
	case *cli.BoolFlag:
		f.EnvVars = nil
	}
	return flag
}

func runUndo(e *env, v *values) error {
	o := tidemark.UndoOptions{
		Name:          strings.TrimSpace(v.Args().First()),
		XID:           v.xid("xid"),
		Since:         v.since(),
		Node:          v.chosenNode(),
		Source:        v.String("source"),
		DryRun:        v.Bool("dry-run"),
		Into:          v.String("into"),
		SkipConflicts: v.Bool("skip-conflicts"),
		LockTimeout:   v.interval("lock-timeout", time.Millisecond),
		WorkDir:       v.directory("work-dir"),
		PGBin:         v.directory("pg-bin"),
		OSUser:        v.String("os-user"),
		Jobs:          v.number("jobs", 256),
	}
	if v.IsSet("into") && o.Into == "" {
		v.fail("into", errors.New("it is empty"))
	}
	v.check(undo.Options(o).Check())
	asks := !o.DryRun && !v.Bool("yes")
	if asks && !term.IsTerminal(int(os.Stdin.Fd())) {
		v.refuse("undo changes the live server, and there is no terminal to ask on; see the plan with --dry-run, and then pass --yes")
	}
	r, err := e.open(v)
	if err != nil {
		return err
	}
	ctx := v.Context.Context
	shown := false
	o.Confirm = func(plan *tidemark.Undo) bool {
		shown = true
		e.display.Close()
		printUndoPlan(e.aside(), plan)
		return !asks || ask(ctx, e.aside(), "\nUndo it? [y/N] ")
	}
	result, err := r.Undo(ctx, o)
	if several, ok := errors.AsType[*tidemark.AmbiguousError](err); ok {
		printDrops(e.aside(), several.Events)
	}
	if result == nil {
		return err
	}
	return cmp.Or(show(e, result, func(w io.Writer) { printUndo(w, result, o, shown) }), err)
}

// xid reads a transaction's number, which is zero for an option that is not given.
func (v *values) xid(option string) tidemark.XID {
	if !v.IsSet(option) {
		return 0
	}
	xid, err := wal.ParseXID(strings.TrimSpace(v.String(option)))
	v.fail(option, err)
	return xid
}

// ask reports whether the person at the terminal says yes.
func ask(ctx context.Context, w io.Writer, question string) bool {
	fmt.Fprint(w, question)
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		return answer == "y" || answer == "yes"
	case <-ctx.Done():
		return false
	}
}
