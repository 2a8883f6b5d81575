// Package manual writes the command reference, the man page and the completion scripts,
// all from the definitions of the commands.
package manual

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// Topic is a command as the manual and the completions see it.
type Topic struct {
	// Path is the command's words, such as "forks list". It is empty for tidemark itself.
	Path    string
	Args    string
	Options []Option

	summary, description string
	children             []Topic
}

// Option is a flag as the manual and the completions see it.
type Option struct {
	Name string
	// Value is the placeholder for the option's value. It is empty for a switch.
	Value string
	// Preset is the default value.
	Preset  string
	Repeats bool

	summary string
}

// Describe returns the visible commands of an application that has not been run.
func Describe(app *cli.App) Topic {
	return describeCommand("", &cli.Command{Usage: app.Usage, Description: app.Description, Subcommands: app.Commands})
}

func describeCommand(path string, command *cli.Command) Topic {
	t := Topic{Path: path, Args: command.ArgsUsage, summary: command.Usage, description: command.Description}
	for _, flag := range command.VisibleFlags() {
		t.Options = append(t.Options, describeFlag(flag))
	}
	for _, sub := range command.VisibleCommands() {
		t.children = append(t.children, describeCommand(strings.TrimSpace(path+" "+sub.Name), sub))
	}
	return t
}

// describeFlag takes the placeholder from between the backquotes in a flag's help.
func describeFlag(flag cli.Flag) Option {
	o := Option{Name: flag.Names()[0]}
	doc, ok := flag.(cli.DocGenerationFlag)
	if !ok {
		return o
	}
	o.summary = strings.ReplaceAll(doc.GetUsage(), "`", "")
	if doc.TakesValue() {
		o.Value = "VALUE"
		o.Preset = doc.GetValue()
		if parts := strings.Split(doc.GetUsage(), "`"); len(parts) > 2 {
			o.Value = parts[1]
		}
	}
	_, o.Repeats = flag.(*cli.StringSliceFlag)
	return o
}

func (t Topic) name() string { return t.Path[strings.LastIndexByte(t.Path, ' ')+1:] }

// All returns the command and everything below it, parents first.
func (t Topic) All() []Topic {
	topics := []Topic{t}
	for _, child := range t.children {
		topics = slices.Concat(topics, child.All())
	}
	return topics
}

// choices are the words that an argument written as a|b|c can be.
func (t Topic) choices() []string {
	if !strings.Contains(t.Args, "|") {
		return nil
	}
	return strings.Split(strings.Trim(strings.Fields(t.Args)[0], "[]"), "|")
}

// Synopsis writes the option with its placeholder.
func (o Option) Synopsis() string { return strings.TrimSpace("--" + o.Name + " " + o.Value) }

func (o Option) meaning() string {
	meaning := o.summary
	if o.Preset != "" {
		meaning += " (default: " + o.Preset + ")"
	}
	if o.Repeats {
		meaning += " (can be repeated)"
	}
	return meaning
}
