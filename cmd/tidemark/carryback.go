package main

import (
	"fmt"
	"io"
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
func carryBack(r *fork.Result, o fork.Options, source string) []string {
	if r.State == fork.Planned || o.Restore {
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
	first := group[0]
	dump, load := []string{"pg_dump"}, []string{"psql", "-v", "ON_ERROR_STOP=1"}
	if w := way(first); strings.HasPrefix(w, "--") {
		dump = append(dump, w)
	}
	database := first.Database
	if first.Kind == schema.DropDatabase {
		database = "postgres"
	} else {
		load = append(load, "-1")
	}
	var emptied []string
	for _, e := range group {
		switch way(e) {
		case "--create":
		case "-n":
			dump = appendOption(dump, "-n", drops.Pattern(e.Schema))
		default:
			for _, pattern := range e.Patterns() {
				dump = appendOption(dump, "-t", pattern)
			}
		}
		if name := pg.QuoteIdent(e.Schema) + "." + pg.QuoteIdent(e.Table.Table); e.Rows > 0 && !slices.Contains(emptied, name) {
			emptied = append(emptied, name)
		}
	}
	if len(emptied) > 0 { // the rows that are left would clash with their old selves
		load = append(load, "-c", "TRUNCATE "+strings.Join(emptied, ", "), "-f", "-")
	}
	prefix := asClient(node)
	dump = append(dump, pg.URL(node.Host, node.Port, node.User, first.Database))
	return prefix + shellWords(dump) + " | " + prefix + shellWords(append(load, liveServer(node, source, database)))
}

// liveServer is where the backup found the node, unless --source says otherwise.
// It takes the host for this one, and never has a password.
func liveServer(node restore.Result, source, database string) string {
	if s, err := pg.ParseSource(source); err == nil && source != "" {
		return pg.URL(s.Hosts()[0].Name, int(s.Hosts()[0].Port), node.User, database)
	}
	conninfo := fmt.Sprintf("port=%d user=%s dbname=%s", node.SourcePort, pg.QuoteConninfo(node.User), pg.QuoteConninfo(database))
	if node.Host != node.Socket {
		conninfo = "host=localhost " + conninfo
	}
	return conninfo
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
		quoted[i] = fork.ShellQuote(word)
	}
	return strings.Join(quoted, " ")
}

func printCarryBack(w io.Writer, r *fork.Result, lines []string) {
	if len(lines) == 0 {
		return
	}
	fmt.Fprintln(w)
	for _, e := range r.Undone {
		if e.Distributed && e.Kind == schema.DropTable {
			fmt.Fprintf(w, "%s comes back as a local table; distribute it again afterwards.\n", e.Label)
		}
	}
	if slices.ContainsFunc(r.Undone, func(e drops.Event) bool { return e.Rows > 0 }) {
		fmt.Fprintln(w, "This replaces all of the live rows, so it also undoes every later change to them.")
	}
	fmt.Fprintf(w, "To carry the data back, with psql pointed at the live server:\n%s\n", strings.Join(lines, "\n"))
}
