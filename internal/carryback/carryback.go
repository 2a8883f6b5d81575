// Package carryback writes the shell commands that take what was dropped from a copy back
// to the live server.
package carryback

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/shell"
	"github.com/tidemark-backup/tidemark/restore"
)

// Commands returns one command for each node, database and kind of loss. Each only creates,
// and fails if the name is in use, so none can change or remove a live row. The function
// source returns a node's live connection string, or "" if that is not known.
func Commands(r *recovery.Result, source func(repo.NodeName) string) []string {
	if r.State == recovery.Planned || len(r.Undone) == 0 {
		return nil
	}
	lines := []string{}
	for _, group := range groupLosses(r.Undone) {
		node, ok := entrance(r, group[0])
		if !ok || !onlyCreates(group) {
			continue
		}
		lines = append(lines, command(node, group, source(node.Name)))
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
func entrance(r *recovery.Result, e drops.Event) (restore.Result, bool) {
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

// command returns the pipe from pg_dump on the copy to psql on the live server.
func command(node restore.Result, group []drops.Event, source string) string {
	first := group[0]
	prefix := shell.AsClient(node)
	dump := []string{"pg_dump"}
	load := []string{"psql", "-v", "ON_ERROR_STOP=1"}
	copyURL := pg.URL(node.Host, node.Port, node.User, first.Database)
	if first.Kind == schema.DropDatabase {
		return fmt.Sprintf("%s | %s", prefix+shell.Words(append(dump, "--create", copyURL)), prefix+shell.Words(append(load, liveServer(node, source, "postgres"))))
	}

	live := liveServer(node, source, first.Database)
	if first.Recoded {
		// The names in the command are in UTF-8, whatever the database has.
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
	return fmt.Sprintf("(%s && echo 'COMMIT;') | %s", prefix+shell.Words(append(dump, copyURL)), prefix+shell.Words(load))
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
		host = "localhost"
		if node.Host == node.Socket {
			host = ""
		}
	}
	conninfo := fmt.Sprintf("port=%d user=%s dbname=%s", port, pg.QuoteConninfo(node.User), pg.QuoteConninfo(database))
	if host == "" {
		return conninfo
	}
	return "host=" + pg.QuoteConninfo(host) + " " + conninfo
}

// appendOption adds an option with its value, unless the value is there already.
func appendOption(words []string, option, value string) []string {
	if slices.Contains(words, value) {
		return words
	}
	return append(words, option, value)
}
