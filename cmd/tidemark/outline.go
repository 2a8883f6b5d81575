package main

import (
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// topic is a command as the manual and the completions see it.
type topic struct {
	path                       string // "forks list"; empty for tidemark itself
	args, summary, description string
	options                    []option
	children                   []topic
}

// option is a flag as the manual and the completions see it.
type option struct {
	name, summary, preset string
	value                 string // the placeholder; empty for a switch
	repeats               bool
}

// outline describes the visible commands. It defines them afresh, because
// running them writes the environment into their defaults.
func outline() topic {
	app := newApp(newEnv(io.Discard, io.Discard))
	return describeCommand("", &cli.Command{Usage: app.Usage, Description: app.Description, Subcommands: app.Commands})
}

func describeCommand(path string, command *cli.Command) topic {
	t := topic{path: path, args: command.ArgsUsage, summary: command.Usage, description: command.Description}
	for _, flag := range command.VisibleFlags() {
		t.options = append(t.options, describeFlag(flag))
	}
	for _, sub := range command.VisibleCommands() {
		t.children = append(t.children, describeCommand(strings.TrimSpace(path+" "+sub.Name), sub))
	}
	return t
}

func describeFlag(flag cli.Flag) option {
	o := option{name: flag.Names()[0]}
	doc, ok := flag.(cli.DocGenerationFlag)
	if !ok {
		return o
	}
	o.summary = strings.ReplaceAll(doc.GetUsage(), "`", "")
	if doc.TakesValue() {
		o.value = "VALUE"
		o.preset = doc.GetValue()
		if parts := strings.Split(doc.GetUsage(), "`"); len(parts) > 2 {
			o.value = parts[1]
		}
	}
	_, o.repeats = flag.(*cli.StringSliceFlag)
	return o
}

func (t topic) name() string { return t.path[strings.LastIndexByte(t.path, ' ')+1:] }

// all returns the command and everything below it, parents first.
func (t topic) all() []topic {
	topics := []topic{t}
	for _, child := range t.children {
		topics = slices.Concat(topics, child.all())
	}
	return topics
}

// choices are the words that an argument written as a|b|c can be.
func (t topic) choices() []string {
	if !strings.Contains(t.args, "|") {
		return nil
	}
	return strings.Split(strings.Trim(strings.Fields(t.args)[0], "[]"), "|")
}

func (o option) synopsis() string { return strings.TrimSpace("--" + o.name + " " + o.value) }

func (o option) meaning() string {
	meaning := o.summary
	if o.preset != "" {
		meaning += " (default: " + o.preset + ")"
	}
	if o.repeats {
		meaning += " (can be repeated)"
	}
	return meaning
}
