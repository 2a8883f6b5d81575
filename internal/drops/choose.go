package drops

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// oneAccident is how close drops of one table on separate nodes must be to count
// as one, as when a script goes from node to node.
const oneAccident = time.Minute

// Query picks an event: by a table's or a database's name, or by its transaction.
type Query struct {
	Name  string
	XID   wal.XID
	Since time.Time

	// These narrow it, unless they are zero.
	Node     repo.NodeName
	Timeline wal.Timeline
}

// Options returns what to search for.
func (q Query) Options() Options {
	if q.Name != "" {
		return Options{Since: q.Since}
	}
	return Options{Since: q.Since, MinRows: 1}
}

// Choose returns the events of the one transaction that the query means.
func (q Query) Choose(events []Event) ([]Event, error) {
	var found []Event
	for _, exact := range []bool{true, false} {
		for _, e := range events {
			if (q.Node == "" || q.Node == e.Node) && (q.Timeline == 0 || q.Timeline == e.Timeline) && (e.XID == q.XID || e.isNamed(q.Name, exact)) {
				found = append(found, e)
			}
		}
		if len(found) > 0 {
			break
		}
	}
	if len(found) == 0 {
		return nil, q.nothing(events)
	}
	for i, e := range found {
		if slices.ContainsFunc(found[:i], func(other Event) bool { return !q.together(other, e) }) {
			return nil, q.several(found)
		}
	}
	return found, nil
}

func (q Query) together(earlier, later Event) bool {
	if earlier.Node == later.Node {
		return earlier.LSN == later.LSN && earlier.Timeline == later.Timeline
	}
	plain := !earlier.Distributed && !later.Distributed // or it would be one event already
	return q.Name != "" && plain && earlier.Label == later.Label && earlier.Kind == later.Kind && later.Time.Sub(earlier.Time) < oneAccident
}

// isNamed takes a name as SQL or the list writes it, or else without its quotes
// and in any case.
func (e Event) isNamed(name string, exact bool) bool {
	if name == "" || e.isBulk() {
		return false
	}
	forms := [][]string{{e.Database}}
	if e.Kind != schema.DropDatabase {
		forms = nil
		for _, n := range append([]schema.Name{e.Name}, e.Partitions...) {
			forms = append(forms, []string{n.Table}, []string{n.Schema, n.Table}, []string{e.Database, n.Schema, n.Table})
		}
	}
	return slices.ContainsFunc(forms, func(parts []string) bool {
		plain := strings.Join(parts, ".")
		return plain == name || qualified(parts...) == name || !exact && strings.EqualFold(plain, strings.ReplaceAll(name, `"`, ""))
	})
}

func (q Query) nothing(events []Event) error {
	if q.Name == "" {
		return fmt.Errorf("transaction %d is not one that `tidemark drops` lists in the window; for any other moment use --target-time", q.XID)
	}
	var names []string
	for _, e := range events {
		if names = append(names, e.Label); e.Table.Table != "" {
			names = append(names, qualified(e.Table.Table))
		}
	}
	if len(names) == 0 {
		return fmt.Errorf("the stored WAL has no drop or truncation, of %q or anything else; see `tidemark status` for how far it reaches", q.Name)
	}
	return fmt.Errorf("the stored WAL has no drop or truncation of %q; did you mean %s? `tidemark drops --since 10d` lists them", q.Name, human.Nearest(q.Name, names))
}

// AmbiguousError lists the transactions that a query could mean.
type AmbiguousError struct {
	Events []Event
	advice string
}

func (e *AmbiguousError) Error() string { return e.advice }

func (q Query) several(found []Event) error {
	last := found[len(found)-1]
	option := fmt.Sprint("--before-xid ", last.XID)
	if slices.ContainsFunc(found, func(e Event) bool { return e.Node != last.Node }) {
		option += " --node " + string(last.Node)
	}
	if slices.ContainsFunc(found, func(e Event) bool { return e.XID == last.XID && e.Timeline != last.Timeline }) {
		option += fmt.Sprint(" --timeline ", last.Timeline)
	}
	var xids []string
	for _, e := range found[max(0, len(found)-10):] {
		xids = append(xids, fmt.Sprint(e.XID))
	}
	return &AmbiguousError{found, fmt.Sprintf("several transactions match (%s); choose one, as with %s for the last", catalog.Join(slices.Compact(xids)), option)}
}

// Before returns where the nodes must stop to be without the chosen events.
func Before(chosen []Event) []plan.Position {
	var stops []plan.Position
	for _, e := range chosen {
		for _, stop := range e.before {
			if at := slices.IndexFunc(stops, func(s plan.Position) bool { return s.Node == stop.Node }); at < 0 {
				stops = append(stops, stop)
			} else if stop.LSN < stops[at].LSN {
				stop.Untied = stop.Untied || stops[at].Untied
				stops[at] = stop
			}
		}
	}
	return stops
}
