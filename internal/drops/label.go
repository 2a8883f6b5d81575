package drops

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/schema"
)

var plainName = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)

// label is the name by which a loss is listed.
func label(loss schema.Loss) string {
	switch {
	case loss.Kind == schema.DropDatabase && loss.Database != "":
		return qualified(loss.Database)
	case loss.Kind == schema.Commit:
		return ""
	case loss.Kind == schema.DropSchema:
		return qualified(loss.Schema)
	case loss.Object != "":
		return qualified(slices.DeleteFunc(fullName(loss), func(part string) bool { return part == "" })...)
	case loss.Table.Table == "":
		return "(name unknown)"
	case loss.Schema == "":
		return qualified(loss.Table.Table) + " (schema unknown)"
	}
	return qualified(loss.Schema, loss.Table.Table)
}

// fullName is the name of what was lost within its database, from its schema on.
func fullName(loss schema.Loss) []string {
	switch {
	case loss.Kind == schema.DropDatabase:
		return nil
	case loss.Kind == schema.DropSchema:
		return []string{loss.Schema}
	case loss.Kind == schema.DropColumn:
		return []string{loss.Schema, loss.Table.Table, loss.Object}
	case loss.Object != "":
		return []string{loss.Schema, loss.Object}
	}
	return []string{loss.Schema, loss.Table.Table}
}

// qualified writes a name as SQL would, and escapes what a terminal would obey.
func qualified(parts ...string) string {
	quoted := make([]string, len(parts))
	for i, part := range parts {
		switch {
		case plainName.MatchString(part):
			quoted[i] = part
		case human.Printable(part) == part:
			quoted[i] = pg.QuoteIdent(part)
		default:
			quoted[i] = human.Printable(part)
		}
	}
	return strings.Join(quoted, ".")
}

// DatabaseLabel is the event's database, fit for a terminal.
func (e Event) DatabaseLabel() string {
	if e.Database == "" {
		return "(unknown)"
	}
	return qualified(e.Database)
}

// Patterns returns the table and its partitions, as pg_dump's -t takes them.
func (e Event) Patterns() []string {
	var patterns []string
	for _, n := range append([]schema.Name{e.Name}, e.Partitions...) {
		patterns = append(patterns, Pattern(n.Schema)+"."+Pattern(n.Table))
	}
	return patterns
}

// Pattern matches exactly one name, or any if it is not known.
func Pattern(name string) string {
	switch {
	case name == "":
		return "*"
	case plainName.MatchString(name):
		return name
	}
	return pg.QuoteIdent(name)
}
