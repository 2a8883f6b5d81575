package drops

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// search goes through one node's window, from each backup to the next.
type search struct {
	Options
	node    *catalog.Node
	done    map[interval]bool // timelines share their past
	events  []Event
	notes   []string // of damage
	remarks []string // of what was passed over
}

type interval struct {
	backup   repo.BackupID
	timeline wal.Timeline
	end      wal.LSN
}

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
			r := &reading{search: s, branch: chain.Branch, backup: b, reach: chain.Backups[0].WAL.End, within: wal.Range{Start: b.WAL.End, End: end}}
			if err := r.run(ctx); err != nil {
				return err
			}
		}
	}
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
	return nil
}

// putOnClock turns the events' times into the formation's.
func (s *search) putOnClock(ctx context.Context, f *catalog.Formation) error {
	for i, e := range s.events {
		skew, err := f.ToClock(ctx, s.node, e.Time)
		if err != nil {
			return err
		}
		s.events[i].Time, s.events[i].doubt = e.Time.Add(skew.Estimate), skew.Uncertainty()
	}
	return nil
}

// reading follows the catalogs from one backup on.
type reading struct {
	*search
	branch *catalog.Branch
	backup repo.Backup
	within wal.Range // the commits to tell of
	reach  wal.LSN   // the first position that a recovery can stop at

	mirror    *schema.Tracker
	sizes     *sizes
	routine   []tableFile // whose spans were not read
	settled   bool
	bulk      []wal.Bulk // that lie ahead
	prepared  map[wal.XID]wal.Prepared
	decisions map[wal.XID][]wal.GID
}

func (r *reading) run(ctx context.Context) error {
	spans, err := r.survey(ctx)
	if err != nil || !slices.ContainsFunc(spans, func(s wal.Span) bool { return r.mayLose(s, true) || r.mayChangeRows(s) }) {
		return err
	}
	files, err := openBackup(ctx, r.branch.System.System, r.backup.ID)
	if err != nil {
		return err
	}
	if r.mirror, err = schema.Load(ctx, r.branch.System.Info.Version, files); err != nil {
		return err
	}
	r.prepared = map[wal.XID]wal.Prepared{}
	r.decisions = map[wal.XID][]wal.GID{}
	sourceInfo, err := r.branch.System.SourceInfo(r.backup.ID).Need(ctx)
	if err := files.tolerate(err); err != nil {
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
		if r.mirror.Moved() {
			last = lastIfMoved
		}
		if i > last && !r.mirror.Busy() {
			break
		}
		if !spans[i].Catalog && !r.mirror.Moved() && !r.mirror.Busy() {
			continue
		}
		// An object is fetched whole, so what shares one is read together.
		run := spans[i].Range
		for i+1 < len(spans) && (i < last && (spans[i+1].Catalog || r.mirror.Moved()) || spans[i+1].End <= run.End.Ceil(unit)) {
			i++
			run.End = spans[i].End
		}
		if err := r.branch.Scan(ctx, run, r.take); err != nil {
			return err
		}
	}
	r.passTo(wal.MaxLSN)
	r.events = append(r.events[:first], r.leaveOutRoutine(r.events[first:])...)
	if err := r.findDecisions(ctx, r.events[first:]); err != nil {
		return err
	}
	if files.damage != nil {
		r.notes = append(r.notes, fmt.Sprintf("node %s: names may be missing or out of date, because %v", r.node.Name, files.damage))
	}
	return files.failure
}

// survey returns the spans from the backup to the end of the commits to tell of.
func (r *reading) survey(ctx context.Context) (spans []wal.Span, err error) {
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

// concerns reports whether a span may have commits to tell of.
func (r *reading) concerns(span wal.Span) bool {
	return span.End > r.within.Start && (span.Latest.IsZero() || !span.Latest.Before(r.Since))
}

// mayLose reports whether something may be dropped or truncated in a span. Once a catalog
// has moved to another file, the index knows only that some catalog changed.
func (r *reading) mayLose(span wal.Span, moved bool) bool {
	removes := span.Catalog && (moved || span.Census == nil || span.Census.Removes)
	return r.concerns(span) && (span.Unlinks || removes)
}

// lastToRead returns the last span up to which the names must be followed, or -1.
func (r *reading) lastToRead(spans []wal.Span, moved bool) int {
	for i, span := range slices.Backward(spans) {
		if r.mayLose(span, moved) || len(r.bulk) > 0 && span.Start <= r.bulk[len(r.bulk)-1].LSN {
			return i
		}
	}
	return -1
}

// passTo deals with all that lies before a position.
func (r *reading) passTo(at wal.LSN) {
	if !r.settled && at >= r.within.Start {
		r.mirror.Settle()
		r.settled = true
	}
	for len(r.bulk) > 0 && r.bulk[0].LSN < at {
		r.addBulk(r.bulk[0])
		r.bulk = r.bulk[1:]
	}
}

func (r *reading) take(record *wal.Record) error {
	r.passTo(record.LSN)
	if r.mirror.Busy() {
		if p, ok, _ := record.CommitDecision(); ok {
			r.decisions[p.XID] = append(r.decisions[p.XID], p.GID)
		}
	}
	x, isXact, _ := record.Xact() // the mirror meets the same error
	losses, err := r.mirror.Apply(record)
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

func (r *reading) event(commit wal.Bulk, loss schema.Loss) Event {
	e := Event{
		Time: commit.Time, Node: r.node.Name, XID: commit.XID, LSN: commit.LSN, Timeline: r.branch.History.At(commit.LSN).Timeline,
		Loss: loss, system: r.branch.System.ID, gid: commit.Prepared.GID,
	}
	e.inCitus, e.onWorker = r.role(loss.Database, commit.LSN)
	stop := plan.Position{Node: e.Node, System: e.system, Timeline: e.Timeline, LSN: e.LSN, Time: e.Time}
	// Where the PREPARE is out of reach, the plan has the transaction rolled back.
	if p := commit.Prepared; p.LSN >= r.reach {
		stop.Timeline = r.branch.History.At(p.LSN).Timeline
		stop.LSN = p.LSN
		stop.Time = p.Time
	}
	e.before = []plan.Position{stop}
	return e
}
