package drops

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/schema/stored"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// search goes through one node's window, from each backup to the next.
type search struct {
	Options
	node *catalog.Node
	// done has the intervals that have been searched, since timelines share their past.
	done   map[interval]bool
	events []Event
	// notes tell of damage, because of which events may be missing.
	notes []string
	// omissions tell of what was left out on purpose.
	omissions []string
}

// interval identifies the WAL from the end of one backup to the end of the next, or of the
// chain.
type interval struct {
	backup   repo.BackupID
	timeline wal.Timeline
	end      wal.LSN
}

// run searches each interval of each chain, and then removes the events that several found.
func (s *search) run(ctx context.Context) error {
	for _, chain := range slices.Backward(s.node.Chains) {
		for i, b := range chain.Backups {
			end := chain.WAL.End
			until := chain.To
			if i+1 < len(chain.Backups) {
				end = chain.Backups[i+1].WAL.End
				until = chain.Backups[i+1].Finished
			}
			key := interval{b.ID, chain.Branch.History.At(end - 1).Timeline, end}
			if s.done[key] || until.Before(s.Since) {
				continue
			}
			s.done[key] = true
			r := &intervalSearch{search: s, branch: chain.Branch, backup: b, earliestStop: chain.Backups[0].WAL.End, within: wal.Range{Start: b.WAL.End, End: end}}
			if err := r.run(ctx); err != nil {
				return err
			}
		}
	}
	s.removeDuplicates()
	return nil
}

// removeDuplicates keeps one of each event that lies in WAL which several timelines share.
func (s *search) removeDuplicates() {
	type identity struct {
		system   wal.SystemID
		timeline wal.Timeline
		lsn      wal.LSN
		kind     schema.Kind
		name     schema.Name
		object   string
		shard    bool
	}
	seen := map[identity]bool{}
	s.events = slices.DeleteFunc(s.events, func(e Event) bool {
		id := identity{e.system, e.Timeline, e.LSN, e.Kind, e.Name, e.Object, e.Shard}
		again := seen[id]
		seen[id] = true
		return again
	})
}

// convertTimes converts the events' times from the node's clock to the formation's.
func (s *search) convertTimes(ctx context.Context, f *catalog.Formation) error {
	for i, e := range s.events {
		skew, err := f.ToClock(ctx, s.node, e.Time)
		if err != nil {
			return err
		}
		s.events[i].Time = e.Time.Add(skew.Estimate)
		s.events[i].uncertainty = skew.Uncertainty()
	}
	return nil
}

// intervalSearch searches one interval. It starts from the catalogs in the interval's backup,
// and follows them through the WAL.
type intervalSearch struct {
	*search
	branch *catalog.Branch
	backup repo.Backup
	// within is the range whose commits are reported.
	within wal.Range
	// earliestStop is the first position that a recovery on this chain can stop at.
	earliestStop wal.LSN

	tracker *schema.Tracker
	sizes   *sizes
	// routineFiles are the tables that change so often that their spans were not read for
	// them.
	routineFiles []tableFile
	// settled is set once the backup's own WAL has been applied and the tracker has settled.
	settled bool
	// bulk has the deletes and updates that are yet to become events, in order. Each waits
	// until the tracker has reached its commit, so that it gets the names of that moment.
	bulk []wal.Bulk
	// prepared has the transactions that are prepared at the current position.
	prepared map[wal.XID]wal.Prepared
	// decisions has the prepared Citus transactions that each open transaction has decided to
	// commit.
	decisions map[wal.XID][]wal.GID
}

// run adds the interval's events to the search. It opens the backup only if the index shows
// that there may be any, and reads only the spans that it takes to name them.
func (r *intervalSearch) run(ctx context.Context) error {
	spans, err := r.loadSpans(ctx)
	if err != nil || !slices.ContainsFunc(spans, func(s wal.Span) bool { return r.mayLose(s, true) || r.mayChangeRows(s) }) {
		return err
	}
	files, err := stored.OpenBackup(ctx, r.branch.System.System, r.backup.ID)
	if err != nil {
		return err
	}
	if r.tracker, err = schema.Load(ctx, r.branch.System.Info.Version, files); err != nil {
		return err
	}
	r.prepared = map[wal.XID]wal.Prepared{}
	r.decisions = map[wal.XID][]wal.GID{}
	sourceInfo, err := r.branch.System.SourceInfo(r.backup.ID).Need(ctx)
	if err := files.Tolerate(err); err != nil {
		return err
	}
	for _, p := range sourceInfo.Prepared {
		r.prepared[p.XID] = p
	}
	if err := r.findChanges(ctx, spans); err != nil {
		return err
	}
	last := r.lastToRead(spans, false)
	lastIfMoved := r.lastToRead(spans, true)
	unit := r.branch.System.Info.Unit()
	first := len(r.events)
	for i := 0; i < len(spans); i++ {
		if r.tracker.Moved() {
			last = lastIfMoved
		}
		if i > last && !r.tracker.Busy() {
			break
		}
		if !spans[i].Catalog && !r.tracker.Moved() && !r.tracker.Busy() {
			continue
		}
		// An object is fetched whole, so what shares one is read together.
		run := spans[i].Range
		for i+1 < len(spans) && (i < last && (spans[i+1].Catalog || r.tracker.Moved()) || spans[i+1].End <= run.End.Ceil(unit)) {
			i++
			run.End = spans[i].End
		}
		if err := r.branch.Scan(ctx, run, r.applyRecord); err != nil {
			return err
		}
	}
	r.advanceTo(wal.MaxLSN)
	r.events = append(r.events[:first], r.leaveOutRoutine(r.events[first:])...)
	if err := r.findDecisions(ctx, r.events[first:]); err != nil {
		return err
	}
	if files.Damage() != nil {
		r.notes = append(r.notes, fmt.Sprintf("node %s: names may be missing or out of date, because %v", r.node.Name, files.Damage()))
	}
	return files.Failure()
}

// loadSpans returns the spans from the start of the backup to the end of the interval.
func (r *intervalSearch) loadSpans(ctx context.Context) (spans []wal.Span, err error) {
	for span, err := range r.branch.Index(r.backup.WAL.Start).Spans(ctx) {
		if err != nil {
			return nil, err
		}
		spans = append(spans, span)
		if span.End >= r.within.End {
			break
		}
	}
	return spans, nil
}

// concerns reports whether a span may have commits that are to be reported.
func (r *intervalSearch) concerns(span wal.Span) bool {
	return span.End > r.within.Start && (span.Latest.IsZero() || !span.Latest.Before(r.Since))
}

// mayLose reports whether something may be dropped or truncated in a span. Once a catalog
// has moved to another file, the index knows only that some catalog changed.
func (r *intervalSearch) mayLose(span wal.Span, moved bool) bool {
	removes := span.Catalog && (moved || span.Census == nil || span.Census.Removes)
	return r.concerns(span) && (span.Unlinks || removes)
}

// lastToRead returns the last span up to which the names must be followed, or -1.
func (r *intervalSearch) lastToRead(spans []wal.Span, moved bool) int {
	for i, span := range slices.Backward(spans) {
		if r.mayLose(span, moved) || len(r.bulk) > 0 && span.Start <= r.bulk[len(r.bulk)-1].LSN {
			return i
		}
	}
	return -1
}

// advanceTo does what is due before the record at a position is applied: it settles the
// tracker at the end of the backup, and makes events of the deletes and updates that committed
// earlier.
func (r *intervalSearch) advanceTo(at wal.LSN) {
	if !r.settled && at >= r.within.Start {
		r.tracker.Settle()
		r.settled = true
	}
	for len(r.bulk) > 0 && r.bulk[0].LSN < at {
		r.addBulk(r.bulk[0])
		r.bulk = r.bulk[1:]
	}
}

// applyRecord hands a record to the tracker, and makes an event of each loss that it reports.
func (r *intervalSearch) applyRecord(record *wal.Record) error {
	r.advanceTo(record.LSN)
	if r.tracker.Busy() {
		if p, ok, _ := record.CommitDecision(); ok {
			r.decisions[p.XID] = append(r.decisions[p.XID], p.GID)
		}
	}
	// The error can be ignored here, since Apply decodes the same record and returns it.
	x, isXact, _ := record.Xact()
	losses, err := r.tracker.Apply(record)
	if !isXact || err != nil {
		return err
	}
	if x.Kind == wal.Prepare {
		r.prepared[x.XID] = wal.Prepared{XID: x.XID, GID: x.GID, LSN: record.LSN, Time: x.Time}
		return nil
	}
	for _, loss := range losses {
		if r.within.Contains(record.LSN) {
			e := r.event(wal.Bulk{XID: x.XID, LSN: record.LSN, Time: x.Time, Prepared: r.prepared[x.XID]}, loss)
			e.decided = r.decisions[x.XID]
			r.events = append(r.events, e)
		}
	}
	delete(r.prepared, x.XID)
	delete(r.decisions, x.XID)
	return nil
}

// event makes the event of a loss, with the position at which this node must stop to be
// without it.
func (r *intervalSearch) event(commit wal.Bulk, loss schema.Loss) Event {
	e := Event{
		Time: commit.Time, Node: r.node.Name, XID: commit.XID, LSN: commit.LSN, Timeline: r.branch.History.At(commit.LSN).Timeline,
		Loss: loss, system: r.branch.System.ID, gid: commit.Prepared.GID,
	}
	e.inCitus, e.onWorker = r.role(loss.Database, commit.LSN)
	stop := plan.Position{Node: e.Node, System: e.system, Timeline: e.Timeline, LSN: e.LSN, Time: e.Time}
	// The stop comes before the PREPARE if a recovery can stop that early. Otherwise it comes
	// before the commit, and the plan has the transaction rolled back.
	if p := commit.Prepared; p.LSN >= r.earliestStop {
		stop.Timeline = r.branch.History.At(p.LSN).Timeline
		stop.LSN = p.LSN
		stop.Time = p.Time
	}
	e.before = []plan.Position{stop}
	return e
}
