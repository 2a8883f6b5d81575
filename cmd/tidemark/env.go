package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/config"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// env is what every command runs in: its outputs and its configuration file.
type env struct {
	stdout, stderr io.Writer
	display        *progress.Display
	log            *slog.Logger

	// known has the name of every option of every command.
	known   []string
	file    *config.File
	json    bool
	printed bool
}

func newEnv(stdout, stderr io.Writer) *env {
	display := progress.New(stderr)
	return &env{stdout: stdout, stderr: stderr, display: display, log: slog.New(plainHandler{out: human.Terminal{Out: display}}), file: &config.File{}}
}

// prepare gives a command and its subcommands what all have in common: the shared options, the
// check of the arguments, and the reading of the configuration file.
func (e *env) prepare(command *cli.Command) {
	command.HideHelpCommand = true
	command.OnUsageError = func(c *cli.Context, err error, _ bool) error { return explainFlag(c.Command, err) }
	if len(command.Subcommands) > 0 {
		for _, sub := range command.Subcommands {
			e.prepare(sub)
		}
		command.Action = func(c *cli.Context) error {
			if !c.Args().Present() {
				return usage.Errorf("%s needs one of these after it: %s", command.Name, strings.Join(commandNames(command.VisibleCommands()), ", "))
			}
			return unknownCommand(c.Args().First(), command.VisibleCommands())
		}
		return
	}
	// The options that name a formation are taken everywhere, so that one set of
	// them serves a whole script. A command lists only those that it uses.
	for _, flag := range slices.Concat(repoFlags(), writerFlags(), []cli.Flag{nodeFlag(""), sourceFlag(), stateFlag()}, serverFlags()) {
		if !slices.ContainsFunc(command.Flags, func(f cli.Flag) bool { return f.Names()[0] == flag.Names()[0] }) {
			switch f := flag.(type) {
			case *cli.StringFlag:
				f.Hidden = true
			case *cli.StringSliceFlag:
				f.Hidden = true
			}
			command.Flags = append(command.Flags, flag)
		}
	}
	command.Flags = append(command.Flags,
		text("config", "", "read options from this YAML `FILE`"), toggle("json", "print one JSON document on stdout"))
	for _, flag := range command.Flags {
		if name := flag.Names()[0]; name != "config" && !slices.Contains(e.known, name) {
			e.known = append(e.known, name)
		}
	}
	action := command.Action
	command.Action = func(c *cli.Context) error {
		e.json = c.Bool("json")
		if want := len(strings.Fields(command.ArgsUsage)); c.NArg() > want || c.NArg() < want && !strings.Contains(command.ArgsUsage, "[") {
			return usage.Errorf("%s takes %s, and was given %d; quote a value that has spaces in it",
				command.Name, cmp.Or(command.ArgsUsage, "no arguments"), c.NArg())
		}
		if err := e.configure(c); err != nil {
			return &usage.Error{Err: err}
		}
		e.json = c.Bool("json")
		return action(c)
	}
}

// explainFlag turns an error of the flag parser into a usage error. For an unknown option it
// suggests the nearest one.
func explainFlag(command *cli.Command, err error) error {
	help := fmt.Sprintf("see `tidemark %s --help`", command.Name)
	name, unknown := strings.CutPrefix(err.Error(), "flag provided but not defined: -")
	if !unknown {
		return usage.Errorf("%w; %s", err, help)
	}
	var names []string
	for _, f := range command.VisibleFlags() {
		names = append(names, f.Names()[0])
	}
	return usage.Errorf("%s has no option --%s; did you mean --%s? Or %s", command.Name, name, human.Nearest(name, names), help)
}

// serviceConfig is the file of the packaged service.
var serviceConfig = "/etc/tidemark/tidemark.yaml"

// loadFile reads the file that --config names. A command that needs a repository and is
// given none reads the service's, if that names one.
func (e *env) loadFile(c *cli.Context) (path string, err error) {
	path = c.String("config")
	if path != "" {
		e.file, err = config.Load(path, e.known)
		return path, err
	}
	if !needsRepository(c) || c.IsSet("repo") || c.IsSet("config") {
		return "", nil
	}
	file, err := config.Load(serviceConfig, e.known)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", fmt.Errorf("there is no --repo, and the service's configuration cannot be used: %w", err)
	}
	_, named := file.Options["repo"]
	for _, section := range file.Nodes {
		_, own := section["repo"]
		named = named || own
	}
	if !named {
		return "", nil
	}
	e.file = file
	return serviceConfig, c.Set("config", serviceConfig)
}

// needsRepository is false for the forks commands, for which one only narrows the list,
// and for a standby's wal-fetch, which is told of it in a file.
func needsRepository(c *cli.Context) bool {
	listed := slices.ContainsFunc(c.Command.VisibleFlags(), func(f cli.Flag) bool { return f.Names()[0] == "repo" })
	inForks := slices.ContainsFunc(c.Lineage(), func(outer *cli.Context) bool { return outer.Command != nil && outer.Command.Name == "forks" })
	return listed && !inForks && c.String("access") == ""
}

// configure fills in from the file what neither a flag nor the environment set.
// The section of the node that the command is about beats the top level.
func (e *env) configure(c *cli.Context) error {
	path, err := e.loadFile(c)
	if path == "" || err != nil {
		return err
	}
	apply := func(name string, value config.Value) error {
		at := slices.IndexFunc(c.Command.Flags, func(f cli.Flag) bool { return f.Names()[0] == name })
		if at < 0 || c.IsSet(name) || flagOnly(c.Command.Flags[at]) {
			return nil
		}
		if _, many := c.Command.Flags[at].(*cli.StringSliceFlag); !many && len(value.Texts) != 1 {
			return fmt.Errorf("%s: line %d: %s takes one value", path, value.Line, name)
		}
		for _, t := range value.Texts {
			if _, isBool := c.Command.Flags[at].(*cli.BoolFlag); isBool {
				t = cmp.Or(map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}[strings.ToLower(t)], t)
			}
			if c.Set(name, t) != nil {
				return fmt.Errorf("%s: line %d: %s must be true or false", path, value.Line, name)
			}
		}
		return nil
	}
	if value, ok := e.file.Options["node"]; ok {
		err = apply("node", value)
	}
	for name, value := range e.file.Nodes[repo.NodeName(c.String("node"))] {
		if !slices.Contains(perNode, name) {
			err = errors.Join(err, apply(name, value))
		}
	}
	for name, value := range e.file.Options {
		err = errors.Join(err, apply(name, value))
	}
	return err
}

// flagOnly reports whether an option has no variable, because its name means
// something else to another command.
func flagOnly(flag cli.Flag) bool { return len(flag.(cli.DocGenerationFlag).GetEnvVars()) == 0 }

// show ends a command's output, as JSON or as text.
func show[T any](e *env, document T, asText func(w io.Writer)) error {
	e.display.Close()
	e.printed = true
	if !e.json {
		asText(human.Terminal{Out: e.stdout})
		return nil
	}
	var text bytes.Buffer
	out := json.NewEncoder(&text)
	out.SetIndent("", "  ")
	out.SetEscapeHTML(false)
	if err := out.Encode(document); err != nil {
		return err
	}
	// JSON lets some control characters stand in a string. An escape means the same.
	escaped := bufio.NewWriter(e.stdout)
	for _, r := range text.String() {
		if human.Obeyed(r) {
			fmt.Fprintf(escaped, `\u%04x`, r)
		} else {
			// Flush reports any failure to write.
			_, _ = escaped.WriteRune(r)
		}
	}
	return escaped.Flush()
}

// aside returns the writer for what people are told on stderr, beside a command's output.
func (e *env) aside() io.Writer { return human.Terminal{Out: e.display} }

// printFailure prints the error as JSON if the command has printed nothing, since --json promises
// one document on stdout.
func (e *env) printFailure(err error) {
	if e.json && !e.printed {
		document := struct {
			Error string `json:"error"`
		}{err.Error()}
		_ = show(e, document, nil)
	}
}
