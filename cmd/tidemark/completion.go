package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/manual"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func manualCommands(e *env) []*cli.Command {
	return []*cli.Command{completionCommand(e), manualCommand(e)}
}

func completionCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:      "completion",
		Usage:     "print a script that completes commands and options in a shell",
		ArgsUsage: "bash|zsh|fish",
		Description: `The .deb and .rpm packages install all three.

Examples:
  source <(tidemark completion bash)
  tidemark completion zsh > "${fpath[1]}/_tidemark"
  tidemark completion fish > ~/.config/fish/completions/tidemark.fish`,
		Action: printOutline(e, map[string]format{"bash": manual.Bash, "zsh": manual.Zsh, "fish": manual.Fish}),
	}
}

// format writes the description of the commands in one form.
type format func(io.Writer, manual.Topic)

// printOutline prints the commands in the format that the argument names.
func printOutline(e *env, formats map[string]format) cli.ActionFunc {
	return func(c *cli.Context) error {
		write, ok := formats[c.Args().First()]
		if !ok {
			return usage.Errorf("there is no %s for %q; name one of these: %s",
				c.Command.Name, c.Args().First(), strings.Join(slices.Sorted(maps.Keys(formats)), ", "))
		}
		var out strings.Builder
		write(&out, outline())
		document := struct {
			Text string `json:"text"`
		}{out.String()}
		return show(e, document, func(w io.Writer) { fmt.Fprint(w, out.String()) })
	}
}

func manualCommand(e *env) *cli.Command {
	formats := map[string]format{
		"man":      func(w io.Writer, root manual.Topic) { manual.Man(w, root, repoFlags(), version()) },
		"markdown": func(w io.Writer, root manual.Topic) { manual.Markdown(w, root, repoFlags()) },
	}
	return &cli.Command{
		Name: "manual", Usage: "print the man page or the command reference", ArgsUsage: "man|markdown", Hidden: true,
		Action: printOutline(e, formats),
	}
}

// outline describes the visible commands. It defines them afresh, because
// running them writes the environment into their defaults.
func outline() manual.Topic { return manual.Describe(newApp(newEnv(io.Discard, io.Discard))) }
