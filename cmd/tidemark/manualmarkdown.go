package main

import (
	"fmt"
	"io"
	"regexp"
	"strings"
)

const regenerateReference = "go run ./cmd/tidemark manual markdown > docs/commands.md"

func markdownPage(w io.Writer, root topic) {
	fmt.Fprintf(w, "<!-- Generated from the commands' definitions: %s -->\n\n# Command reference\n\n", regenerateReference)
	fmt.Fprintln(w, "| Command | Job |\n|---|---|")
	for _, t := range root.children {
		fmt.Fprintf(w, "| [`%s`](#%[1]s) | %s |\n", t.path, tableCell(markdownText(t.summary)))
	}
	writeManual(markdown{w}, root)
}

type markdown struct{ w io.Writer }

func (m markdown) section(title string) { fmt.Fprintf(m.w, "\n## %s\n", title) }

func (m markdown) command(t topic) {
	fmt.Fprintf(m.w, "\n### %s\n", t.path)
	if t.args != "" {
		fmt.Fprintf(m.w, "\n`tidemark %s %s`\n", t.path, t.args)
	}
	if t.summary != "" {
		m.paragraph(sentence(t.summary))
	}
}

func (m markdown) paragraph(prose string) { fmt.Fprintf(m.w, "\n%s\n", markdownText(prose)) }

func (m markdown) example(lines []string) {
	fmt.Fprintf(m.w, "\n```\n%s\n```\n", strings.Join(lines, "\n"))
}

func (m markdown) terms(heading string, entries []entry) {
	fmt.Fprintf(m.w, "\n| %s | Meaning |\n|---|---|\n", heading)
	for _, e := range entries {
		fmt.Fprintf(m.w, "| `%s` | %s |\n", tableCell(e.term), tableCell(markdownText(e.meaning)))
	}
}

func tableCell(s string) string { return strings.ReplaceAll(s, "|", `\|`) }

// markdownSpecial finds code that is already quoted, options, and the
// characters that Markdown would act on.
var markdownSpecial = regexp.MustCompile("`[^`]*`|\\B--[a-z][a-z0-9-]*|[*<~\\\\]")

func markdownText(s string) string {
	return markdownSpecial.ReplaceAllStringFunc(s, func(found string) string {
		switch found[0] {
		case '`':
			return found
		case '-':
			return "`" + found + "`"
		}
		return `\` + found
	})
}
