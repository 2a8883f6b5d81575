package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/restore"
)

// carryBack returns the shell commands that take what was lost from the copy to
// the live server: one for each node, database and kind of loss.
func (e *env) carryBack(v *values, r *fork.Result) []string {
	if r.State == fork.Planned {
		return nil
	}
	var lines []string
	for rest := slices.Clone(r.Undone); len(rest) > 0; {
		first := rest[0]
		alike := func(e drops.Event) bool {
			return e.Node == first.Node && e.Database == first.Database && way(e) == way(first)
		}
		group := slices.DeleteFunc(slices.Clone(rest), func(e drops.Event) bool { return !alike(e) })
		rest = slices.DeleteFunc(rest, alike)
		if node, ok := entrance(r, first); ok && first.Database != "" && (first.Table.Table != "" || first.Kind == schema.DropDatabase) {
			// Of several nodes, only a node's own section says that a source is its.
			source := strings.Join(e.file.Nodes[node.Name]["source"].Texts, " ")
			if len(r.Nodes) == 1 {
				source = v.String("source")
			}
			lines = append(lines, carryLine(node, group, source))
		}
	}
	return lines
}

// way is how pg_dump must go about a loss.
func way(e drops.Event) string {
	switch {
	case e.Kind == schema.DropDatabase:
		return "--create"
	case e.WithSchema:
		return "-n"
	case e.Kind == schema.DropTable:
		return ""
	}
	return "--data-only"
}

// entrance returns the node through which a table is reached as a whole.
func entrance(r *fork.Result, e drops.Event) (restore.Result, bool) {
	name := e.Node
	for _, n := range r.Plan.Nodes {
		for _, seat := range n.Seats {
			if e.Distributed && seat.Database == e.Database && seat.Group == 0 {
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
	first, prefix := group[0], asClient(node)
	dump, load, database := []string{"pg_dump"}, []string{"psql", "-v", "ON_ERROR_STOP=1"}, first.Database
	var emptied []string
	for _, e := range group {
		if e.WithSchema {
			dump = appendOption(dump, "-n", drops.Pattern(e.Schema))
		} else if e.Kind != schema.DropDatabase {
			for _, pattern := range e.Patterns() {
				dump = appendOption(dump, "-t", pattern)
			}
		}
		name := pg.QuoteIdent(e.Schema) + "." + pg.QuoteIdent(e.Table.Table)
		if len(e.Partitions) == 0 && !e.Distributed { // tables that inherit from it are not in the dump
			name = "ONLY " + name
		}
		if e.Rows > 0 && !slices.Contains(emptied, name) { // the rows that are left would clash with their old selves
			emptied = append(emptied, name)
		}
	}
	pipeline := "%s | %s"
	switch way(first) {
	case "--create":
		dump, database = append(dump, "--create"), "postgres"
	case "--data-only":
		// The live table has rows to lose, so only a whole dump is followed by a commit.
		dump, load, pipeline = append(dump, "--data-only"), append(load, "-c", "BEGIN"), "(%s && echo 'COMMIT;') | %s"
		if !slices.ContainsFunc(dump, func(word string) bool { return strings.HasSuffix(strings.TrimSuffix(word, `"`), "_seq") }) {
			dump = append(dump, "--exclude-table-data=*.*_seq") // the live sequences have moved on
		}
		if len(emptied) > 0 {
			load = append(load, "-c", "TRUNCATE "+strings.Join(emptied, ", "))
		}
		load = append(load, "-f", "-")
	default:
		load = append(load, "-1")
	}
	return fmt.Sprintf(pipeline,
		prefix+shellWords(append(dump, pg.URL(node.Host, node.Port, node.User, first.Database))),
		prefix+shellWords(append(load, liveServer(node, source, database))))
}

// liveServer is where the backup found the node, unless a source says otherwise.
// It never has a password.
func liveServer(node restore.Result, source, database string) string {
	host, port := node.SourceHost, node.SourcePort
	if s, err := pg.ParseSource(source); err == nil && source != "" {
		host, port = s.Hosts()[0].Name, int(s.Hosts()[0].Port)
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
		quoted[i] = pg.ShellQuote(word)
	}
	return strings.Join(quoted, " ")
}

func printCarryBack(w io.Writer, undone []drops.Event, lines []string) {
	if len(lines) == 0 {
		return
	}
	fmt.Fprintln(w)
	for _, e := range undone {
		if e.Distributed && e.Kind == schema.DropTable {
			fmt.Fprintf(w, "%s comes back as a local table; distribute it again afterwards.\n", e.Label)
		}
	}
	if slices.ContainsFunc(undone, func(e drops.Event) bool { return e.Rows > 0 }) {
		fmt.Fprintln(w, "This replaces all of the live rows, so it also undoes every later change to them.")
	}
	fmt.Fprintf(w, "To carry the data back, after checking that psql is pointed at the live server:\n%s\n", strings.Join(lines, "\n"))
}
