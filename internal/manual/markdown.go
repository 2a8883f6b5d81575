package manual

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/urfave/cli/v2"
)

// Regenerate is the command that writes docs/commands.md.
const Regenerate = "go run ./cmd/tidemark manual markdown > docs/commands.md"

// Markdown writes the command reference. repoFlags are the options that every command accepts.
func Markdown(w io.Writer, root Topic, repoFlags []cli.Flag) {
	fmt.Fprintf(w, "<!-- Generated from the commands' definitions: %s -->\n\n# Command reference\n\n", Regenerate)
	fmt.Fprintln(w, "| Command | Job |\n|---|---|")
	for _, t := range root.children {
		fmt.Fprintf(w, "| [`%s`](#%[1]s) | %s |\n", t.Path, tableCell(markdownText(t.summary)))
	}
	writeManual(markdown{w: w}, root, repoFlags)
}

// Man writes the man page, by way of Markdown.
func Man(w io.Writer, root Topic, repoFlags []cli.Flag, version string) {
	var text bytes.Buffer
	m := markdown{w: &text, forMan: true}
	fmt.Fprintf(&text, "# TIDEMARK 1 \"\" \"tidemark %s\" \"User Commands\"\n", version)
	m.section("Name")
	m.paragraph("tidemark - " + root.summary)
	m.section("Synopsis")
	m.paragraph("tidemark COMMAND [OPTIONS]")
	m.section("Description")
	m.paragraph(overview)
	writeManual(m, root, repoFlags)
	m.section("See also")
	m.paragraph("postgres(1), pg_ctl(1), systemctl(1), and the guides in /usr/share/doc/tidemark.")
	// A hyphenated or stretched option cannot be searched for or copied.
	const plainLines = ".nr HY 0\n.nh\n.ds AD l\n.ad l\n.SH "
	fmt.Fprint(w, strings.Replace(roffCharacters.Replace(string(md2man.Render(text.Bytes()))), ".SH ", plainLines, 1))
}

// roffCharacters keeps characters as they are typed, where roff would swap them for typographic ones.
var roffCharacters = strings.NewReplacer(`'\"`, `'\"`, `\-`, `\-`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "`", `\(ga`)

// markdown writes the parts of a page.
type markdown struct {
	w io.Writer
	// forMan writes lists in place of tables, and the headings that a man page has.
	forMan bool
}

func (m markdown) section(title string) {
	if m.forMan {
		title = strings.ToUpper(title)
	}
	fmt.Fprintf(m.w, "\n## %s\n", title)
}

func (m markdown) command(t Topic) {
	switch {
	case m.forMan:
		fmt.Fprintf(m.w, "\n### %s\n", strings.TrimSpace("tidemark "+t.Path+" "+t.Args))
	case t.Args != "":
		fmt.Fprintf(m.w, "\n### %[1]s\n\n`tidemark %[1]s %s`\n", t.Path, t.Args)
	default:
		fmt.Fprintf(m.w, "\n### %s\n", t.Path)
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
	if m.forMan {
		for _, e := range entries {
			fmt.Fprintf(m.w, "\n`%s`\n: %s\n", e.term, markdownText(e.meaning))
		}
		return
	}
	fmt.Fprintf(m.w, "\n| %s | Meaning |\n|---|---|\n", heading)
	for _, e := range entries {
		fmt.Fprintf(m.w, "| `%s` | %s |\n", tableCell(e.term), tableCell(markdownText(e.meaning)))
	}
}

func tableCell(s string) string { return strings.ReplaceAll(s, "|", `\|`) }

// markdownSpecial finds code that is already quoted, options, and the
// characters that Markdown would act on.
var markdownSpecial = regexp.MustCompile("`[^`]*`|\\B--[a-z][a-z0-9-]*|[*<~\\\\]")

// markdownText marks the options in prose as code, and escapes what Markdown would act on.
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
