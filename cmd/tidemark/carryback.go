package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/restore"
)

// carryBack returns the shell commands that take what was dropped from the copy to
// the live server: one for each node, database and kind of loss. Each only creates,
// and fails if the name is in use, so none can change or remove a live row.
func (e *env) carryBack(v *values, r *fork.Result) []string {
	if r.State == fork.Planned || len(r.Undone) == 0 {
		return nil
	}
	lines := []string{}
	for _, group := range groupLosses(r.Undone) {
		node, ok := entrance(r, group[0])
		if !ok || !onlyCreates(group) {
			continue
		}
		// Of several nodes, only a node's own section says that a source is its.
		source := strings.Join(e.file.Nodes[node.Name]["source"].Texts, " ")
		if len(r.Nodes) == 1 {
			source = v.String("source")
		}
		lines = append(lines, carryLine(node, group, source))
	}
	return lines
}

// groupLosses gathers the losses that one run of pg_dump would take.
func groupLosses(events []drops.Event) (groups [][]drops.Event) {
	for _, e := range events {
		if e.Kind == schema.Commit {
			continue
		}
		at := slices.IndexFunc(groups, func(group []drops.Event) bool {
			first := group[0]
			return first.Node == e.Node && first.Database == e.Database && first.WithSchema == e.WithSchema && (first.Kind == e.Kind || e.WithSchema)
		})
		if at < 0 {
			groups = append(groups, []drops.Event{e})
		} else {
			groups[at] = append(groups[at], e)
		}
	}
	return groups
}

// onlyCreates reports whether a dump of the losses goes into no live table. A
// partition's rows would, through its parent, whose triggers they fire.
func onlyCreates(group []drops.Event) bool {
	return !slices.ContainsFunc(group, func(e drops.Event) bool {
		wholeTable := e.Kind == schema.DropTable && e.Schema != "" && e.Table.Table != "" && !e.Partition
		wholeSchema := e.Kind.IsObject() && e.WithSchema && e.Schema != ""
		view := (e.Kind == schema.DropView || e.Kind == schema.DropMaterializedView) && e.Schema != ""
		return e.Database == "" || !wholeTable && !wholeSchema && !view && e.Kind != schema.DropDatabase
	})
}

// entrance returns the node through which a table is reached as a whole.
func entrance(r *fork.Result, e drops.Event) (restore.Result, bool) {
	name := e.Node
	for _, n := range r.Plan.Nodes {
		for _, nodeGroup := range n.NodeGroups {
			if e.Distributed && nodeGroup.Database == e.Database && nodeGroup.Group == 0 {
				name = n.Name
			}
		}
	}
	at := slices.IndexFunc(r.Nodes, func(n restore.Result) bool { return n.Name == name })
	if at < 0 {
		return restore.Result{}, false
	}
	return r.Nodes[at], true
}

func carryLine(node restore.Result, group []drops.Event, source string) string {
	first := group[0]
	prefix := asClient(node)
	dump := []string{"pg_dump"}
	load := []string{"psql", "-v", "ON_ERROR_STOP=1"}
	copyURL := pg.URL(node.Host, node.Port, node.User, first.Database)
	if first.Kind == schema.DropDatabase {
		return fmt.Sprintf("%s | %s", prefix+shellWords(append(dump, "--create", copyURL)), prefix+shellWords(append(load, liveServer(node, source, "postgres"))))
	}

	live := liveServer(node, source, first.Database)
	if first.Recoded { // the names on the line are in UTF-8
		dump = append(dump, "-E", "UTF8")
		live += " client_encoding=UTF8"
	}
	var trials []string
	for _, e := range group {
		if e.WithSchema {
			dump = appendOption(dump, "-n", drops.Pattern(e.Schema))
			continue
		}
		for _, pattern := range e.Patterns() {
			dump = appendOption(dump, "-t", pattern)
		}
		trials = append(trials, fmt.Sprintf("CREATE TABLE %s.%s ()", pg.QuoteIdent(e.Schema), pg.QuoteIdent(e.Table.Table)))
	}
	// The dump of an extension's table has its rows and no CREATE TABLE, which
	// would fail if the table were back. So that is tried first.
	if len(trials) > 0 {
		load = append(load, "-c", "BEGIN; "+strings.Join(trials, "; ")+"; ROLLBACK")
	}
	// Only a whole dump is followed by a commit.
	load = append(load, "-c", "BEGIN", "-f", "-", live)
	return fmt.Sprintf("(%s && echo 'COMMIT;') | %s", prefix+shellWords(append(dump, copyURL)), prefix+shellWords(load))
}

// liveServer is where the backup found the node, unless a source says otherwise.
// It never has a password.
func liveServer(node restore.Result, source, database string) string {
	host := node.SourceHost
	port := node.SourcePort
	if s, err := pg.ParseSource(source); err == nil && source != "" {
		host = s.Hosts()[0].Name
		port = int(s.Hosts()[0].Port)
	} else if here, _ := os.Hostname(); host == here {
		host = map[bool]string{false: "localhost"}[node.Host == node.Socket]
	}
	conninfo := fmt.Sprintf("port=%d user=%s dbname=%s", port, pg.QuoteConninfo(node.User), pg.QuoteConninfo(database))
	if host == "" {
		return conninfo
	}
	return "host=" + pg.QuoteConninfo(host) + " " + conninfo
}

func appendOption(words []string, option, value string) []string {
	if slices.Contains(words, value) {
		return words
	}
	return append(words, option, value)
}

func shellWords(words []string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = shellWord(word)
	}
	return strings.Join(quoted, " ")
}

// shellWord quotes a word for a line that is printed. One that cannot be shown as it is
// gets the escapes that bash and zsh read.
func shellWord(word string) string {
	if human.Harmless(word) == word && !strings.ContainsAny(word, "\n\t") {
		return pg.ShellQuote(word)
	}
	escaped := []byte("$'")
	for _, b := range []byte(word) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			escaped = fmt.Appendf(escaped, `\%03o`, b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped) + "'"
}

func printCarryBack(w io.Writer, undone []drops.Event, lines []string) {
	for _, group := range groupLosses(undone) {
		if onlyCreates(group) {
			continue
		}
		var names []string
		for _, e := range group {
			names = append(names, e.Label)
		}
		if len(names) > 10 {
			names = append(names[:10], "more")
		}
		if group[0].Kind.IsObject() {
			fmt.Fprintf(w, "\nThe copy has %s as before the %s; take what you need from there.\n", strings.Join(names, ", "), group[0].Kind)
			continue
		}
		fmt.Fprintf(w, "\nThe copy has %s as before the %s. Compare with the live server, and take over the rows that you need:\n"+
			"loading all of them there would fire the live triggers, and could undo later work.\n", strings.Join(names, ", "), group[0].Kind)
	}
	if len(lines) == 0 {
		return
	}
	fmt.Fprintln(w)
	for _, e := range undone {
		if e.Distributed && e.Kind == schema.DropTable {
			fmt.Fprintf(w, "%s comes back as a local table; distribute it again afterwards.\n", e.Label)
		}
	}
	fmt.Fprintf(w, "To make what was dropped again, after checking that psql is pointed at the live server:\n%s\n", strings.Join(lines, "\n"))
}
