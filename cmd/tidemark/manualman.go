package main

import (
	"fmt"
	"io"
	"strings"
	"unicode"
)

func manPage(w io.Writer, root topic) {
	p := roff{w}
	// A hyphenated or stretched option cannot be searched for or copied.
	fmt.Fprintf(w, ".TH TIDEMARK 1 \"\" \"tidemark %s\" \"User Commands\"\n.nr HY 0\n.nh\n.ds AD l\n.ad l\n", roffText(version()))
	p.section("Name")
	fmt.Fprintf(w, "tidemark \\- %s\n", root.summary)
	p.section("Synopsis")
	fmt.Fprintln(w, `\fBtidemark\fR \fICOMMAND\fR [\fIOPTIONS\fR]`)
	p.section("Description")
	p.paragraph(overview)
	writeManual(p, root)
	p.section("See also")
	fmt.Fprintln(w, `\fBpostgres\fR(1), \fBpg_ctl\fR(1), \fBsystemctl\fR(1)`)
	p.paragraph("The guides in /usr/share/doc/tidemark.")
}

type roff struct{ w io.Writer }

func (r roff) section(title string) { fmt.Fprintf(r.w, ".SH %s\n", strings.ToUpper(title)) }

func (r roff) command(t topic) {
	fmt.Fprintf(r.w, ".SS \"%s\"\n", roffText(strings.TrimSpace("tidemark "+t.path+" "+t.args)))
	if t.summary != "" {
		fmt.Fprintln(r.w, roffText(sentence(t.summary)))
	}
}

func (r roff) paragraph(prose string) { fmt.Fprintf(r.w, ".PP\n%s\n", roffText(prose)) }

// example lets long lines wrap, which a narrow terminal would otherwise cut.
func (r roff) example(lines []string) {
	fmt.Fprintln(r.w, ".RS 6")
	for _, line := range lines {
		fmt.Fprintf(r.w, ".ti -4\n%s\n", roffText(line))
	}
	fmt.Fprintln(r.w, ".RE")
}

func (r roff) terms(_ string, entries []entry) {
	for _, e := range entries {
		fmt.Fprintf(r.w, ".TP\n\\fB%s\\fR\n%s\n", roffText(e.term), roffText(e.meaning))
	}
}

// roffEscapes keep characters as they are typed, where roff would obey them or
// swap them for typographic ones.
var roffEscapes = map[rune]string{'\\': `\e`, '-': `\-`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '~': `\(ti`, '^': `\(ha`}

func roffText(s string) string {
	var out strings.Builder
	for i, r := range s {
		switch escape, special := roffEscapes[r]; {
		case special:
			out.WriteString(escape)
		case r == '.' && (i == 0 || s[i-1] == '\n'):
			out.WriteString(`\&.`)
		case r > unicode.MaxASCII:
			fmt.Fprintf(&out, `\[u%04X]`, r)
		default:
			out.WriteRune(r)
		}
	}
	return out.String()
}
