// Tidemark is backup, WAL archiving and point-in-time recovery for PostgreSQL.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

const (
	exitFailure = 1
	exitUsage   = 2

	// PostgreSQL reads any status from 1 to 125 as the end of the archive.
	exitFetchAbsent = 1
	exitFetchFailed = 200
)

func main() {
	if os.Getpid() == 1 {
		os.Exit(runAsInit())
	}
	// This shares its host with a database, and a larger heap would buy it
	// little: its buffers are few, large and reused.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(15)
	}
	ctx := context.Background()
	if fetching(os.Args) {
		// A panic must end in a signal, not in status 2, and a signal from the
		// server must be seen to have killed the process.
		debug.SetTraceback("crash")
	} else {
		ctx = interruptible()
	}
	os.Exit(run(ctx, os.Args, os.Stdout, os.Stderr))
}

// fetching reports whether the command is wal-fetch, whose exit statuses PostgreSQL reads.
func fetching(args []string) bool { return slices.Contains(args, "wal-fetch") }

// checking reports whether the statuses are a Nagios plugin's, in which 1 and 2
// say something of the formation.
func checking(args []string) bool {
	return len(args) > 1 && args[1] == "status" && slices.ContainsFunc(args, func(arg string) bool {
		return slices.Contains([]string{"check", "check=true"}, strings.TrimLeft(arg, "-"))
	})
}

// interruptible ends a context at the first signal, so that the command cleans
// up, and lets a second one kill the process.
func interruptible() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(signals, syscall.SIGHUP)
	}
	// A closed pipe must not kill the process before it has cleaned up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	go func() {
		<-signals
		signal.Reset(os.Interrupt, syscall.SIGTERM)
		cancel(errors.New("interrupted"))
	}()
	return ctx
}

// run carries out a command line, prints any error, and returns the exit status.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	e := newEnv(stdout, stderr)
	// This is set early, so that a mistake which keeps the options from being read is reported as JSON
	// too.
	e.json = slices.Contains(args, "--json")
	app := newApp(e)
	err := app.RunContext(ctx, optionsFirst(app, args))
	e.display.Close()
	if err == nil {
		return 0
	}
	var verdict exitWith
	if errors.As(err, &verdict) {
		return int(verdict)
	}
	if errors.Is(err, archive.ErrAbsent) {
		// The server expects some files to be absent, so nothing is printed for it to log.
		return exitFetchAbsent
	}
	fmt.Fprintf(e.aside(), "tidemark: %s\n", strings.ReplaceAll(err.Error(), "\n", "; "))
	e.printFailure(err)
	var mistake *usage.Error
	switch {
	case fetching(args):
		return exitFetchFailed
	case checking(args):
		if !e.json {
			fmt.Fprintln(human.Terminal{Out: stdout}, pluginLine(status.Unknown, err.Error()))
		}
		return int(status.Unknown)
	case errors.As(err, &mistake):
		return exitUsage
	}
	return exitFailure
}

func newApp(e *env) *cli.App {
	app := &cli.App{
		Name:                      "tidemark",
		Usage:                     "backup, WAL archiving and point-in-time recovery for PostgreSQL",
		UsageText:                 "tidemark COMMAND [OPTIONS]",
		Description:               "Every option can also come from TIDEMARK_<NAME> or from the file that --config names.",
		Version:                   version(),
		Writer:                    e.stdout,
		ErrWriter:                 e.stderr,
		DisableSliceFlagSeparator: true,
		ExitErrHandler:            func(*cli.Context, error) {},
		Commands: []*cli.Command{
			agentCommand(e), backupCommand(e), backupsCommand(e), statusCommand(e),
			forkCommand(e), pitrCommand(e), undoCommand(e), restoreCommand(e), watchCommand(e),
			dropsCommand(e), forksCommand(e), consoleCommand(e),
			verifyCommand(e), drillCommand(e), doctorCommand(e),
			expireCommand(e), keyCommand(e), maintenanceCommand(e), auditCommand(e),
			walFetchCommand(e), walPushCommand(e), demoCommand(e), versionCommand(e),
			remoteCommand(e), forkJobCommand(e), forkTimerCommand(e), forkDaemonCommand(e), forkWatchdogCommand(),
		},
		OnUsageError: func(_ *cli.Context, err error, _ bool) error {
			return usage.Errorf("%w; options follow the command, as in `tidemark status --repo PATH`", err)
		},
		Action: func(c *cli.Context) error {
			if !c.Args().Present() {
				c.App.Writer = e.stderr
				_ = cli.ShowAppHelp(c)
				return usage.Errorf("name a command")
			}
			return unknownCommand(c.Args().First(), c.App.VisibleCommands())
		},
	}
	app.Commands = append(app.Commands, manualCommands(e)...)
	for _, command := range app.Commands {
		e.prepare(command)
	}
	return app
}

func commandNames(commands []*cli.Command) []string {
	var names []string
	for _, c := range commands {
		names = append(names, c.Name)
	}
	return names
}

func unknownCommand(word string, commands []*cli.Command) error {
	return usage.Errorf("there is no command %q; did you mean %q? --help lists them", word, human.Nearest(word, commandNames(commands)))
}

// optionsFirst moves a command's arguments behind its options, since the parser
// stops at the first argument and people do not.
func optionsFirst(app *cli.App, args []string) []string {
	commands := app.Commands
	at := 1
	var command *cli.Command
	for ; at < len(args); at++ {
		i := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(args[at]) })
		if i < 0 {
			break
		}
		command = commands[i]
		commands = commands[i].Subcommands
	}
	if command == nil || len(command.Subcommands) > 0 {
		return args
	}
	head := slices.Clone(args[:at])
	rest := []string{"--"}
	for ; at < len(args); at++ {
		switch arg := args[at]; {
		case arg == "--":
			rest = append(rest, args[at+1:]...)
			at = len(args)
		case len(arg) < 2 || arg[0] != '-':
			rest = append(rest, arg)
		case takesValue(command, strings.TrimLeft(arg, "-")):
			at++
			if at == len(args) {
				// The value is missing, which the parser will report.
				return append(head, arg)
			}
			head = append(head, arg, args[at])
		default:
			head = append(head, arg)
		}
	}
	if len(rest) == 1 {
		return head
	}
	return append(head, rest...)
}

// takesValue reports whether a command has an option of that name which is followed by a value.
func takesValue(command *cli.Command, name string) bool {
	return slices.ContainsFunc(command.Flags, func(f cli.Flag) bool {
		_, isBool := f.(*cli.BoolFlag)
		return !isBool && slices.Contains(f.Names(), name)
	})
}
