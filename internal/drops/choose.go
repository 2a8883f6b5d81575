package drops

import (
	"cmp"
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

	// Node and Timeline narrow the query, unless they are zero.
	Node     repo.NodeName
	Timeline wal.Timeline

	// Ignore, if set, says which events the query cannot mean.
	Ignore func(Event) bool `json:"-"`
	// ListedOnly keeps a name from meaning a change that is too small for the list of drops.
	ListedOnly bool `json:"-"`
	// XIDOption is the option that messages name for choosing by number. It is --before-xid
	// if it is empty.
	XIDOption string `json:"-"`
}

func (q Query) xidOption() string { return cmp.Or(q.XIDOption, "--before-xid") }

// Search finds the events of the one transaction that the query means. Its notes include
// any later ones that the name could mean too.
func (q Query) Search(ctx context.Context, f *catalog.Formation) (Report, error) {
	return catalog.DespiteExpiry(ctx, f, func() (Report, error) { return q.search(ctx, f) })
}

func (q Query) search(ctx context.Context, f *catalog.Formation) (Report, error) {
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
	if err == nil && !q.isAnswered(report.Events) {
		o.indexedOnly = false
		o.Name = q.Name
		err = report.add(Find(ctx, f, o))
	}
	if err == nil && q.Name != "" && !q.ListedOnly && len(q.matches(report.Events)) == 0 {
		o.MinRows = 1
		// This search is limited to the last hour, so that a misspelt name does not have the
		// whole window read.
		if o.Since.IsZero() {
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
	report.Events, err = q.Choose(all)
	if err == nil && q.Name != "" {
		report.Notes = append(report.Notes, q.passedOver(all, report.Events[len(report.Events)-1])...)
	}
	return report, err
}

// isAnswered reports whether some events have a match that no small change of rows could
// outrank: the transaction with the query's number, or the drop or truncation of what it names.
func (q Query) isAnswered(events []Event) bool {
	found := q.matches(events)
	if len(found) == 0 {
		return false
	}
	return q.Name == "" || !found[0].isBulk() && found[0].isNamed(q.Name, false)
}

// add merges in the deletes and updates that a more thorough search has found. They replace
// those of the same commits. It passes that search's error on.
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

// passedOver returns a note if the name could also mean a loss that came after the chosen one.
func (q Query) passedOver(all []Event, chosen Event) []string {
	for _, e := range slices.Backward(all) {
		if e.Time.After(chosen.Time) && !e.sameCommit(chosen) && q.admits(e) && e.isNamed(q.Name, false) && (!e.isBulk() || e.Most || e.Rows >= wal.BulkRows) {
			return []string{fmt.Sprintf("this is not the last thing of that name: for the %s of %s at %s, use %s %d", e.Kind, e.Label, plan.Stamp(e.Time), q.xidOption(), e.XID)}
		}
	}
	return nil
}

// admits reports whether an event is on the query's node and timeline, and is not ignored.
func (q Query) admits(e Event) bool {
	return (q.Node == "" || q.Node == e.Node) && (q.Timeline == 0 || q.Timeline == e.Timeline) && (q.Ignore == nil || !q.Ignore(e))
}

// matches returns the events that fit the query best. A name means a table or a database
// that was dropped or truncated if there is one, then any other drop, then a change of
// rows, and last the loss of a table's column or index.
func (q Query) matches(events []Event) []Event {
	ranks := []func(e Event, exact bool) bool{
		func(e Event, _ bool) bool { return q.XID != 0 && (e.XID == q.XID || e.askedXID == q.XID) },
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

// Choose picks the events of the one transaction that the query means. If it could mean
// several, the error is an AmbiguousError.
func (q Query) Choose(events []Event) ([]Event, error) {
	found := q.matches(events)
	if len(found) == 0 {
		return nil, q.notFoundError(events)
	}
	// firsts has the first event of each commit.
	var firsts []Event
	for _, e := range found {
		if slices.ContainsFunc(firsts, func(other Event) bool { return !q.sameAccident(other, e) }) {
			return nil, q.ambiguousError(found)
		}
		if !slices.ContainsFunc(firsts, e.sameCommit) {
			firsts = append(firsts, e)
		}
	}
	return found, nil
}

// sameAccident reports whether two events may be undone as one: they are of one commit, or are
// the same loss on two nodes at nearly the same time.
func (q Query) sameAccident(earlier, later Event) bool {
	if earlier.Node == later.Node {
		return earlier.LSN == later.LSN && earlier.Timeline == later.Timeline
	}
	// If they were parts of one statement on a distributed table, they would be one event
	// already.
	plain := !earlier.Distributed && !later.Distributed
	return q.Name != "" && plain && earlier.Label == later.Label && earlier.Kind == later.Kind && later.Time.Sub(earlier.Time) < oneAccident
}

// isNamed reports whether a name is that of what was lost, or of one of its partitions. With
// exact, it must be written as SQL or the list writes it. Without, quotes and case do not
// matter.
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

// readable returns a name in UTF-8. One that is not valid as that is read as Latin-1, which is
// the likeliest.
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

// notFoundError says that no event matches, and suggests the nearest name.
func (q Query) notFoundError(events []Event) error {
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
		return NotFoundError(fmt.Sprintf("the stored WAL has no drop or truncation, of %q or anything else; see `tidemark status` for how far it reaches", q.Name))
	}
	return NotFoundError(fmt.Sprintf("the stored WAL has no drop or truncation of %q; did you mean %s? `tidemark drops --since 10d` lists them", q.Name, human.Nearest(q.Name, names)))
}

// NotFoundError says that a name means nothing that was lost.
type NotFoundError string

func (e NotFoundError) Error() string { return string(e) }

// AmbiguousError lists the transactions that a query could mean.
type AmbiguousError struct {
	Events []Event
	advice string
}

func (e *AmbiguousError) Error() string { return e.advice }

// ambiguousError says that several transactions match, and which options would choose the
// last.
func (q Query) ambiguousError(found []Event) error {
	last := found[len(found)-1]
	option := fmt.Sprint(q.xidOption(), " ", last.XID)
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
