package manual

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file writes the completion scripts. Those of urfave/cli do not serve: for bash and
// zsh they run the program at each Tab, and for fish they know no files or directories as arguments.

// offer is what a shell proposes as a value.
type offer int

const (
	offerNothing offer = iota
	offerFiles
	offerDirectories
)

func (o Option) offer() offer {
	switch {
	case o.Value == "FILE" || o.Value == "PATH":
		return offerFiles
	case o.Value == "DIRECTORY" || o.Name == "repo":
		return offerDirectories
	}
	return offerNothing
}

func (t Topic) takesFiles() bool {
	return strings.Contains(t.Args, "PATH") || strings.Contains(t.Args, "FILE")
}

// completable returns the command's options, with those that the parser supplies itself.
func (t Topic) completable() []Option {
	options := append(slices.Clip(t.Options), Option{Name: "help", summary: "show help"})
	if t.Path == "" {
		options = append(options, Option{Name: "version", summary: "print the version"})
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

// Bash writes the completion script for bash.
func Bash(w io.Writer, root Topic) {
	var cases strings.Builder
	for _, t := range root.All() {
		lists := map[string][]string{"words": t.choices()}
		for _, child := range t.children {
			lists["words"] = append(lists["words"], child.name())
		}
		for _, o := range t.completable() {
			kind := map[offer]string{offerNothing: "values", offerFiles: "files", offerDirectories: "directories"}[o.offer()]
			if o.Value == "" {
				kind = "switches"
			}
			lists[kind] = append(lists[kind], "--"+o.Name)
		}
		if t.takesFiles() {
			lists["paths"] = []string{"yes"}
		}
		fmt.Fprintf(&cases, "\t'%s')\n", t.Path)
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

// Zsh writes the completion script for zsh.
func Zsh(w io.Writer, root Topic) {
	escape := strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`).Replace
	var cases strings.Builder
	array := func(name string, items []string) {
		fmt.Fprintf(&cases, "\t\t%s=(", name)
		for _, item := range items {
			fmt.Fprintf(&cases, "\n\t\t\t%s", pg.ShellQuote(item))
		}
		cases.WriteString(")\n")
	}
	for _, t := range root.All() {
		var subcommands, specs []string
		for _, child := range t.children {
			subcommands = append(subcommands, child.name()+":"+child.summary)
		}
		for _, o := range t.completable() {
			spec := fmt.Sprintf("--%s[%s]", o.Name, escape(o.summary))
			if o.Value != "" {
				action := map[offer]string{offerNothing: " ", offerFiles: "_files", offerDirectories: "_files -/"}[o.offer()]
				spec = fmt.Sprintf("--%s=[%s]:%s:%s", o.Name, escape(o.summary), escape(o.Value), action)
			}
			if o.Repeats {
				spec = "*" + spec
			}
			specs = append(specs, spec)
		}
		switch {
		case t.choices() != nil:
			specs = append(specs, ":argument:("+strings.Join(t.choices(), " ")+")")
		case t.takesFiles():
			specs = append(specs, "*:file:_files")
		case t.Args != "":
			specs = append(specs, "*:"+escape(t.Args)+":()")
		}
		fmt.Fprintf(&cases, "\t'%s')\n", t.Path)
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

// Fish writes the completion script for fish.
func Fish(w io.Writer, root Topic) {
	quote := func(s string) string { return "'" + strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(s) + "'" }
	var known []string
	for _, t := range root.All()[1:] {
		known = append(known, quote(t.Path))
	}
	fmt.Fprintf(w, fishScript, strings.Join(known, " "))
	for _, t := range root.All() {
		start := "complete -c tidemark -n " + quote(strings.TrimSpace("__tidemark_in "+t.Path))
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
			if o.Value != "" {
				value = map[offer]string{offerNothing: " -x", offerFiles: " -r -F", offerDirectories: " -x -a '(__fish_complete_directories)'"}[o.offer()]
			}
			fmt.Fprintf(w, "%s -l %s%s -d %s\n", start, o.Name, value, quote(o.summary))
		}
	}
}
