package drops

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the deletes and updates to list. The index has the large ones. Of the
// others, it says enough to tell which spans must be read.

// routineChanges is how many spans or transactions may change most of a table before that is
// taken for the table's normal use, as with a queue.
const routineChanges = 20

// mayChangeRows reports whether a span may have a delete or an update to list.
func (r *intervalSearch) mayChangeRows(span wal.Span) bool {
	if r.MinRows == 0 || !r.concerns(span) {
		return false
	}
	if len(span.Bulk) > 0 || r.indexedOnly {
		return len(span.Bulk) > 0
	}
	if span.Census == nil {
		return r.MinRows <= wal.BulkRows && !span.LatestCommit.IsZero()
	}
	return span.Census.MostRows >= r.MinRows || r.wantsSmall() && span.Census.MostRows > 1
}

// findChanges fills r.bulk with the transactions that may be listed, and r.sizes with the
// tables' sizes.
func (r *intervalSearch) findChanges(ctx context.Context, spans []wal.Span) error {
	r.sizes = newSizes(r.tracker)
	if r.MinRows == 0 {
		return nil
	}
	toRead := r.chooseSpans(spans)
	// chooseSpans has counted rows by whole spans. They are counted again here, more exactly.
	r.sizes.steps = map[tableFile][]step{}
	counter := wal.NewCounter()
	counted := wal.LSN(0)
	for i := 0; i < len(spans); i++ {
		if !toRead[i] {
			r.takeIndexed(spans[i])
			continue
		}
		// Neighbours are read together, from the first change of any of their transactions.
		run := spans[i].Range
		from := wal.MaxLSN
		indexed := map[wal.LSN]wal.Bulk{}
		for ; i < len(spans) && toRead[i]; i++ {
			run.End = spans[i].End
			from = min(from, firstChange(spans[i]))
			for _, b := range spans[i].Bulk {
				indexed[b.LSN] = b
			}
		}
		i--
		from = max(from, r.backup.WAL.Start)
		if from > counted {
			counter = wal.NewCounter()
		}
		err := r.branch.Scan(ctx, wal.Range{Start: max(from, counted), End: run.End}, func(record *wal.Record) error {
			b, committed, err := counter.Add(record)
			if committed && b.LSN >= run.Start {
				r.takeCounted(b, indexed)
			}
			return err
		})
		if err != nil {
			return err
		}
		counted = run.End
	}
	return nil
}

// firstChange returns where reading must begin to see every change of the span's smaller
// transactions.
func firstChange(span wal.Span) wal.LSN {
	if span.Census == nil || span.Census.From == 0 {
		return span.Start
	}
	return min(span.Start, span.Census.From)
}

// chooseSpans says for each span whether its WAL must be read, because the index says too
// little.
func (r *intervalSearch) chooseSpans(spans []wal.Span) []bool {
	toRead := make([]bool, len(spans))
	if r.indexedOnly {
		return toRead
	}
	for i, span := range spans {
		switch census := span.Census; {
		case !r.mayChangeRows(span):
		case census != nil:
			toRead[i] = census.MostRows >= r.MinRows || r.wantsSmall() && census.Crowded
		case r.MinRows < wal.BulkRows:
			toRead[i] = true
		case r.wantsSmall():
			r.omissions = append(r.omissions, "the first release indexed some of this WAL, so small tables are not looked at there; a lower --min-rows reads it")
		}
	}
	if !r.wantsSmall() {
		return toRead
	}
	for f, suspects := range r.suspectSpans(spans) {
		if len(suspects) > routineChanges && r.Name == "" {
			r.routineFiles = append(r.routineFiles, f)
			continue
		}
		for _, i := range suspects {
			toRead[i] = true
		}
	}
	return toRead
}

// suspectSpans returns for each table the spans in which a transaction may have hit most of it.
func (r *intervalSearch) suspectSpans(spans []wal.Span) map[tableFile][]int {
	peaks := map[tableFile][]int{}
	for i, span := range spans {
		r.countSpan(span)
		if span.Census == nil || !r.concerns(span) {
			continue
		}
		for _, t := range span.Census.Small {
			// The names are still the backup's, so a newer table is not known.
			owner, known := r.tracker.Owner(t.Database, t.File)
			if t.Peak > 0 && !owner.Internal && (t.Peak > 1 || owner.Part || !known) {
				f := tableFile{t.Database, t.File}
				peaks[f] = append(peaks[f], i)
			}
		}
	}
	r.sizes.load(slices.Collect(maps.Keys(peaks)))
	for f, list := range peaks {
		peaks[f] = slices.DeleteFunc(list, func(i int) bool {
			small := spans[i].Census.Small
			at := slices.IndexFunc(small, func(t wal.SmallTable) bool { return t.Database == f.database && t.File == f.file })
			return 2*small[at].Peak <= min(r.sizes.rows(f, spans[i].Start), r.sizes.rows(f, spans[i].End))
		})
	}
	return peaks
}

// countSpan adds the rows that the small tables gained or lost in a span to their sizes.
func (r *intervalSearch) countSpan(span wal.Span) {
	if span.Census == nil {
		return
	}
	for _, t := range span.Census.Small {
		r.sizes.add(tableFile{t.Database, t.File}, span.End-1, t.Net)
	}
}

// takeIndexed takes the sizes and the large transactions of a span that is not read from the
// index.
func (r *intervalSearch) takeIndexed(span wal.Span) {
	r.countSpan(span)
	for _, b := range span.Bulk {
		r.offer(b)
	}
}

// takeCounted takes a transaction of a span that is read. The index's count of a large
// one is the whole of it, however early it began.
func (r *intervalSearch) takeCounted(b wal.Bulk, indexed map[wal.LSN]wal.Bulk) {
	whole, isIndexed := indexed[b.LSN]
	suspect := false
	for _, t := range b.Tables {
		f := tableFile{t.Database, t.File}
		if rows := max(t.Deleted, t.Updated); rows > 0 && !t.Large && b.Rows() > 1 && r.wantsSmall() && !suspect {
			suspect = 2*rows > r.sizes.rows(f, b.LSN)
		}
		r.sizes.add(f, b.LSN, t.Net)
	}
	switch {
	case isIndexed:
		r.offer(whole)
	case suspect || b.Rows() >= r.MinRows:
		r.offer(b)
	}
}

// offer queues a transaction for addBulk, if it committed within the interval and the period
// searched.
func (r *intervalSearch) offer(b wal.Bulk) {
	if r.within.Contains(b.LSN) && !b.Time.Before(r.Since) {
		r.bulk = append(r.bulk, b)
	}
}

// addBulk makes an event for each table and verb. The names are those that the
// commit left.
func (r *intervalSearch) addBulk(b wal.Bulk) {
	type change struct {
		kind schema.Kind
		name schema.Name
	}
	type extent struct {
		file  tableFile
		small bool
	}
	first := len(r.events)
	places := map[change]int{}
	extents := []extent{}
	for _, tally := range b.Tables {
		owner, known := r.tracker.Owner(tally.Database, tally.File)
		for i, rows := range []int64{tally.Deleted, tally.Updated} {
			if owner.Internal || rows == 0 {
				continue
			}
			key := change{[]schema.Kind{schema.Delete, schema.Update}[i], owner.Name}
			at, seen := places[key]
			if !seen {
				at = len(r.events) - first
				places[key] = at
				e := r.event(b, schema.Loss{Kind: key.kind, Table: owner.Table})
				e.shards = map[schema.ShardID]int64{}
				r.events = append(r.events, e)
				extents = append(extents, extent{tableFile{tally.Database, tally.File}, known})
			}
			r.events[first+at].Rows += rows
			r.events[first+at].shards[owner.Shard] += rows
			extents[at].small = extents[at].small && !tally.Large
		}
	}
	for i, x := range extents {
		e := &r.events[first+i]
		e.Most = r.wantsSmall() && x.small && e.Rows < wal.BulkRows && r.sizes.isMost(e.Rows, x.file, b.LSN)
	}
}

// leaveOutRoutine removes the small changes of the tables that have them all the time, and
// notes which tables those are. A search by name leaves nothing out.
func (r *intervalSearch) leaveOutRoutine(events []Event) []Event {
	if r.Name != "" {
		return events
	}
	isSmall := func(e Event) bool { return e.Most && e.Rows > 1 && e.Rows < r.MinRows }
	counts := map[string]int{}
	for _, e := range events {
		if isSmall(e) {
			counts[label(e.Loss)]++
		}
	}
	for _, f := range r.routineFiles {
		if owner, known := r.tracker.Owner(f.database, f.file); known && !owner.Internal {
			counts[label(schema.Loss{Table: owner.Table})] += routineChanges + 1
		}
	}
	for name, count := range counts {
		if count > routineChanges {
			r.omissions = append(r.omissions, fmt.Sprintf("most of %s is changed so often that this is left out; give its name to list it", name))
		}
	}
	return slices.DeleteFunc(events, func(e Event) bool { return isSmall(e) && counts[label(e.Loss)] > routineChanges })
}
