package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/pg"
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
		Action: printOutline(e, map[string]func(io.Writer, topic){"bash": bashCompletion, "zsh": zshCompletion, "fish": fishCompletion}),
	}
}

// printOutline prints the commands in the format that the argument names.
func printOutline(e *env, formats map[string]func(io.Writer, topic)) cli.ActionFunc {
	return func(c *cli.Context) error {
		write, ok := formats[c.Args().First()]
		if !ok {
			return usagef("there is no %s for %q; name one of these: %s",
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

// offer is what a shell proposes as a value.
type offer int

const (
	offerNothing offer = iota
	offerFiles
	offerDirectories
)

func (o option) offer() offer {
	switch {
	case o.value == "FILE" || o.value == "PATH":
		return offerFiles
	case o.value == "DIRECTORY" || o.name == "repo":
		return offerDirectories
	}
	return offerNothing
}

func (t topic) takesFiles() bool {
	return strings.Contains(t.args, "PATH") || strings.Contains(t.args, "FILE")
}

// completable adds the options that the parser supplies itself.
func (t topic) completable() []option {
	options := append(slices.Clip(t.options), option{name: "help", summary: "show help"})
	if t.path == "" {
		options = append(options, option{name: "version", summary: "print the version"})
	}
	return options
}

const bashScript = `# Completion of tidemark for bash, from "tidemark completion bash".

_tidemark_command() {
	case $1 in
%s	*) return 1 ;;
	esac
}

_tidemark() {
	local words switches values files directories paths command= at=1
	local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD-1]}
	COMPREPLY=()
	_tidemark_command ''
	while ((at < COMP_CWORD)) && _tidemark_command "${command:+$command }${COMP_WORDS[at]}"; do
		command=${command:+$command }${COMP_WORDS[at]}
		at=$((at + 1))
	done

	# The shell splits --option=value into three words, and a URL at its colon.
	if [[ $word == = ]]; then
		word=
	elif [[ $previous == = ]]; then
		previous=${COMP_WORDS[COMP_CWORD-2]}
	elif [[ $word == : || $previous == : ]]; then
		return 0
	fi

	if [[ -n $previous && " $files " == *" $previous "* ]]; then
		compopt -o default 2>/dev/null
	elif [[ -n $previous && " $directories " == *" $previous "* ]]; then
		compopt -o dirnames 2>/dev/null
	elif [[ -n $previous && " $values " == *" $previous "* ]]; then
		return 0
	elif [[ $word == -* || -z $words$paths ]]; then
		COMPREPLY=($(compgen -W "$switches $values $files $directories" -- "$word"))
	elif [[ -n $paths ]]; then
		compopt -o default 2>/dev/null
	elif [[ " $words " != *" $previous "* ]]; then
		COMPREPLY=($(compgen -W "$words" -- "$word"))
	fi
	return 0
}

complete -F _tidemark tidemark
`

func bashCompletion(w io.Writer, root topic) {
	var cases strings.Builder
	for _, t := range root.all() {
		lists := map[string][]string{"words": t.choices()}
		for _, child := range t.children {
			lists["words"] = append(lists["words"], child.name())
		}
		for _, o := range t.completable() {
			kind := map[offer]string{offerNothing: "values", offerFiles: "files", offerDirectories: "directories"}[o.offer()]
			if o.value == "" {
				kind = "switches"
			}
			lists[kind] = append(lists[kind], "--"+o.name)
		}
		if t.takesFiles() {
			lists["paths"] = []string{"yes"}
		}
		fmt.Fprintf(&cases, "\t'%s')\n", t.path)
		for _, kind := range []string{"words", "switches", "values", "files", "directories", "paths"} {
			fmt.Fprintf(&cases, "\t\t%s='%s'\n", kind, strings.Join(lists[kind], " "))
		}
		cases.WriteString("\t\t;;\n")
	}
	fmt.Fprintf(w, bashScript, cases.String())
}

const zshScript = `#compdef tidemark
# Completion of tidemark for zsh, from "tidemark completion zsh".

_tidemark_command() {
	case $1 in
%s	*) return 1 ;;
	esac
}

_tidemark() {
	local -a subcommands specs
	local name=
	_tidemark_command ''
	while ((CURRENT > 2)) && _tidemark_command "${name:+$name }$words[2]"; do
		name=${name:+$name }$words[2]
		shift words
		((CURRENT--))
	done
	if (($#subcommands && CURRENT == 2)) && [[ $PREFIX != -* ]]; then
		_describe command subcommands
	else
		_arguments -S : $specs
	fi
}

# The file is either loaded from fpath at the first completion, or sourced.
if [[ $funcstack[1] == _tidemark ]]; then
	_tidemark "$@"
else
	compdef _tidemark tidemark
fi
`

func zshCompletion(w io.Writer, root topic) {
	escape := strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`).Replace
	var cases strings.Builder
	array := func(name string, items []string) {
		fmt.Fprintf(&cases, "\t\t%s=(", name)
		for _, item := range items {
			fmt.Fprintf(&cases, "\n\t\t\t%s", pg.ShellQuote(item))
		}
		cases.WriteString(")\n")
	}
	for _, t := range root.all() {
		var subcommands, specs []string
		for _, child := range t.children {
			subcommands = append(subcommands, child.name()+":"+child.summary)
		}
		for _, o := range t.completable() {
			spec := fmt.Sprintf("--%s[%s]", o.name, escape(o.summary))
			if o.value != "" {
				action := map[offer]string{offerNothing: " ", offerFiles: "_files", offerDirectories: "_files -/"}[o.offer()]
				spec = fmt.Sprintf("--%s=[%s]:%s:%s", o.name, escape(o.summary), escape(o.value), action)
			}
			if o.repeats {
				spec = "*" + spec
			}
			specs = append(specs, spec)
		}
		switch {
		case t.choices() != nil:
			specs = append(specs, ":argument:("+strings.Join(t.choices(), " ")+")")
		case t.takesFiles():
			specs = append(specs, "*:file:_files")
		case t.args != "":
			specs = append(specs, "*:"+escape(t.args)+":()")
		}
		fmt.Fprintf(&cases, "\t'%s')\n", t.path)
		array("subcommands", subcommands)
		array("specs", specs)
		cases.WriteString("\t\t;;\n")
	}
	fmt.Fprintf(w, zshScript, cases.String())
}

const fishScript = `# Completion of tidemark for fish, from "tidemark completion fish".

# Succeeds if the command being typed is the one in the arguments.
function __tidemark_in
    set -l known %s
    set -l typed
    for word in (commandline -opc)[2..-1]
        contains -- (string join -- ' ' $typed $word) $known; or break
        set -a typed $word
    end
    test "$typed" = "$argv"
end

complete -c tidemark -f
`

func fishCompletion(w io.Writer, root topic) {
	quote := func(s string) string { return "'" + strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(s) + "'" }
	var known []string
	for _, t := range root.all()[1:] {
		known = append(known, quote(t.path))
	}
	fmt.Fprintf(w, fishScript, strings.Join(known, " "))
	for _, t := range root.all() {
		start := "complete -c tidemark -n " + quote(strings.TrimSpace("__tidemark_in "+t.path))
		for _, child := range t.children {
			fmt.Fprintf(w, "%s -a %s -d %s\n", start, child.name(), quote(child.summary))
		}
		if t.choices() != nil {
			fmt.Fprintf(w, "%s -a %s\n", start, quote(strings.Join(t.choices(), " ")))
		} else if t.takesFiles() {
			fmt.Fprintf(w, "%s -F\n", start)
		}
		for _, o := range t.completable() {
			value := ""
			if o.value != "" {
				value = map[offer]string{offerNothing: " -x", offerFiles: " -r -F", offerDirectories: " -x -a '(__fish_complete_directories)'"}[o.offer()]
			}
			fmt.Fprintf(w, "%s -l %s%s -d %s\n", start, o.name, value, quote(o.summary))
		}
	}
}
