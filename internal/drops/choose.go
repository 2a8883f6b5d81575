package drops

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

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

// Query picks a transaction: by the name of something that it lost, or by its number.
type Query struct {
	Name  string
	XID   wal.XID
	Since time.Time

	// These narrow it, unless they are zero.
	Node     repo.NodeName
	Timeline wal.Timeline
}

// Search finds the events of the one transaction that the query means. Its notes include
// any later ones that the name could mean too.
func (q Query) Search(ctx context.Context, f *catalog.Formation) (Report, error) {
	o := Options{Since: q.Since, MinRows: wal.BulkRows, indexedOnly: true}
	var commits []Event
	if q.Name == "" {
		var err error
		if commits, err = q.locate(ctx, f); err != nil {
			return Report{}, err
		}
		o.Since = commits[0].Time.Add(-onePhaseReach)
	}
	// Reading the WAL for small changes takes longer, so it is done only if need be.
	report, err := Find(ctx, f, o)
	if found := q.matches(report.Events); err == nil && (len(found) == 0 || q.Name != "" && (found[0].isBulk() || !found[0].isNamed(q.Name, false))) {
		o.indexedOnly = false
		o.Name = q.Name
		err = report.add(Find(ctx, f, o))
	}
	if err == nil && q.Name != "" && len(q.matches(report.Events)) == 0 {
		o.MinRows = 1
		if o.Since.IsZero() { // or a misspelt name would have the whole window read
			o.Since = f.Repo.Clock().Now().Add(-time.Hour)
		}
		err = report.add(Find(ctx, f, o))
	}
	if err != nil {
		return Report{}, err
	}
	all := report.Events
	if len(q.matches(all)) == 0 {
		all = append(all, commits...)
	}
	if report.Events, err = q.Choose(all); err == nil && q.Name != "" {
		report.Notes = append(report.Notes, q.passedOver(all, report.Events[len(report.Events)-1])...)
	}
	return report, err
}

// add takes the changes of rows from a closer look, in place of those of the same commits.
func (r *Report) add(closer Report, err error) error {
	closer.Events = slices.DeleteFunc(closer.Events, func(e Event) bool { return !e.isBulk() })
	commits := map[commit]bool{}
	for _, e := range closer.Events {
		commits[e.commit()] = true
	}
	r.Events = slices.DeleteFunc(r.Events, func(e Event) bool { return e.isBulk() && commits[e.commit()] })
	r.Events = append(r.Events, closer.Events...)
	slices.SortStableFunc(r.Events, func(a, b Event) int { return a.Time.Compare(b.Time) })
	return err
}

func (q Query) passedOver(all []Event, chosen Event) []string {
	for _, e := range slices.Backward(all) {
		if e.Time.After(chosen.Time) && !e.sameCommit(chosen) && q.admits(e) && e.isNamed(q.Name, false) && (!e.isBulk() || e.Most || e.Rows >= wal.BulkRows) {
			return []string{fmt.Sprintf("this is not the last thing of that name: for the %s of %s at %s, use --before-xid %d", e.Kind, e.Label, plan.Stamp(e.Time), e.XID)}
		}
	}
	return nil
}

func (q Query) admits(e Event) bool {
	return (q.Node == "" || q.Node == e.Node) && (q.Timeline == 0 || q.Timeline == e.Timeline)
}

// matches returns the events that fit the query best. A name means a table or a database
// that was dropped or truncated if there is one, then any other drop, then a change of
// rows, and last the loss of a table's column or index.
func (q Query) matches(events []Event) []Event {
	ranks := []func(e Event, exact bool) bool{
		func(e Event, _ bool) bool { return q.XID != 0 && (e.XID == q.XID || e.part == q.XID) },
		func(e Event, exact bool) bool { return !e.Kind.IsObject() && !e.isBulk() && e.isNamed(q.Name, exact) },
		func(e Event, exact bool) bool { return e.Kind.IsObject() && e.isNamed(q.Name, exact) },
		func(e Event, exact bool) bool { return e.isNamed(q.Name, exact) },
		func(e Event, exact bool) bool { return e.isNamedAs(q.Name, exact, e.Schema, e.Table.Table) },
	}
	for _, exact := range []bool{true, false} {
		for _, fits := range ranks {
			var found []Event
			for _, e := range events {
				if q.admits(e) && fits(e, exact) {
					found = append(found, e)
				}
			}
			if len(found) > 0 {
				return found
			}
		}
	}
	return nil
}

// Choose returns those of some events that are of the one transaction that the query means.
func (q Query) Choose(events []Event) ([]Event, error) {
	found := q.matches(events)
	if len(found) == 0 {
		return nil, q.nothing(events)
	}
	var firsts []Event // of each commit
	for _, e := range found {
		if slices.ContainsFunc(firsts, func(other Event) bool { return !q.together(other, e) }) {
			return nil, q.several(found)
		}
		if !slices.ContainsFunc(firsts, e.sameCommit) {
			firsts = append(firsts, e)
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
	return name != "" && name == e.Label || e.isNamedAs(name, exact, fullName(e.Loss)...) ||
		slices.ContainsFunc(e.Partitions, func(p schema.Name) bool { return !e.isBulk() && e.isNamedAs(name, exact, p.Schema, p.Table) })
}

// isNamedAs reports whether a name is the end of a path within the event's database.
func (e Event) isNamedAs(name string, exact bool, within ...string) bool {
	for parts := append([]string{e.Database}, within...); len(parts) > 0 && name != ""; parts = parts[1:] {
		plain := readable(strings.Join(parts, "."))
		if plain == readable(name) || qualified(parts...) == name || !exact && strings.EqualFold(plain, strings.ReplaceAll(name, `"`, "")) {
			return true
		}
	}
	return false
}

// readable takes a name whose encoding is not known for Latin-1, which is the likeliest.
func readable(name string) string {
	if utf8.ValidString(name) {
		return name
	}
	text, _ := charmap.ISO8859_1.NewDecoder().String(name)
	return text
}

// concerns reports whether a name is that of what was lost, or of its table, schema or database.
func (e Event) concerns(name string) bool {
	return e.isNamed(name, false) || e.isNamedAs(name, false, e.Schema, e.Table.Table) || e.isNamedAs(name, false, e.Schema) || e.isNamedAs(name, false)
}

func (q Query) nothing(events []Event) error {
	if q.Name == "" {
		return q.notCommitted()
	}
	var names []string
	for _, e := range events {
		names = append(names, e.Label)
		if e.Table.Table != "" {
			names = append(names, qualified(e.Table.Table))
		}
		if e.Object != "" {
			names = append(names, qualified(e.Object))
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
