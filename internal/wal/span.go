package wal

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Span summarises a run of whole records, so that planning can pass over them unread. A span
// depends on nothing outside its range, so whoever has the bytes can make a missing one. Only
// its counts of rows would then lack what a transaction did before the range.
type Span struct {
	Range

	// Earliest and Latest bound the times on its transaction records.
	Earliest time.Time `json:"earliest,omitzero"`
	Latest   time.Time `json:"latest,omitzero"`
	// LatestCommit is the greatest time on a commit.
	LatestCommit time.Time `json:"latest_commit,omitzero"`

	// TwoPhase is set if the span has records of two-phase commit, which the cut must read.
	TwoPhase bool `json:"two_phase,omitempty"`
	// Opened has the transactions that are prepared in the span, and not finished in it.
	Opened []Prepared `json:"opened,omitempty"`
	// Closed has the prepared transactions that are finished in the span, and were prepared
	// before it.
	Closed []XID `json:"closed,omitempty"`
	// CommitDecisions has the decisions of the transactions that do not end in the span.
	CommitDecisions []CommitDecision `json:"promises,omitempty"`

	// Drops is set if the span has a step of DROP DATABASE or DROP TABLESPACE.
	Drops bool `json:"drops,omitempty"`
	// Removals has the directories removed by transactions that do not end in the span.
	Removals []Removal `json:"removals,omitempty"`
	// Condemned has the databases that are marked invalid in the span, and not dropped in it.
	Condemned []Event `json:"condemned,omitempty"`
	// Dropped has the databases that are dropped in the span, and were not marked in it.
	Dropped []OID `json:"dropped,omitempty"`
	// Custom is set if the span has records that only an extension can replay.
	Custom bool `json:"custom,omitempty"`
	// Copied has the databases whose files replay copies.
	Copied []Event `json:"copied,omitempty"`
	// Deleted has the databases that lose a directory.
	Deleted []Event `json:"deleted,omitempty"`
	// Tablespaces has the tablespaces that are created.
	Tablespaces []Event `json:"tablespaces,omitempty"`
	// Points has the named restore points.
	Points []RestorePoint `json:"points,omitempty"`
	// Limits has the greatest value that each limit was set to.
	Limits Limits `json:"limits,omitzero"`

	// Catalog is set if the span has records that may name, rename or remove something.
	Catalog bool `json:"catalog,omitempty"`
	// Unlinks is set if a table or a database may be dropped or truncated in the span.
	Unlinks bool `json:"unlinks,omitempty"`
	// Bulk has the transactions that commit having deleted or updated at least BulkRows rows.
	Bulk []Bulk `json:"bulk,omitempty"`
	// Census sums up the span's other commits.
	Census *Census `json:"census,omitempty"`

	// Unwritten are pages that were logged here, and may not have reached their
	// files by the span's end.
	Unwritten []Images `json:"unwritten,omitempty"`
}

// Prepared is a prepared transaction.
type Prepared struct {
	XID XID `json:"xid"`
	GID GID `json:"gid"`
	// LSN is the position of the PREPARE, or zero if only a backup tells of the transaction.
	LSN  LSN       `json:"lsn"`
	Time time.Time `json:"time"`
}

// Event is a record about a database or a tablespace.
type Event struct {
	LSN LSN `json:"lsn"`
	OID OID `json:"oid"`
}

// Removal is a record that deletes a database's or a tablespace's directory,
// which happens before the transaction commits.
type Removal struct {
	LSN LSN `json:"lsn"`
	XID XID `json:"xid"`
}

// Summary builds Spans from consecutive records.
type Summary struct {
	citus     bool
	span      Span
	opened    map[XID]Prepared
	decisions map[XID][]CommitDecision
	counter   *Counter
	builder   censusBuilder
	// removers has the open transactions that may have dropped something.
	removers map[XID]bool
	images   unwritten
}

// NewSummary starts a span at a record boundary. Looking for Citus's commit
// decisions means decoding every insert, so it is done only on request.
func NewSummary(start LSN, citus bool) *Summary {
	return &Summary{
		citus: citus, span: Span{Range: Range{start, start}},
		opened: map[XID]Prepared{}, decisions: map[XID][]CommitDecision{}, counter: NewCounter(), removers: map[XID]bool{}, images: unwritten{},
	}
}

// Cut returns the span so far and starts the next.
func (s *Summary) Cut() Span {
	span := s.span
	span.Opened = slices.SortedFunc(maps.Values(s.opened), func(a, b Prepared) int { return cmp.Compare(a.LSN, b.LSN) })
	for _, xid := range slices.Sorted(maps.Keys(s.decisions)) {
		span.CommitDecisions = append(span.CommitDecisions, s.decisions[xid]...)
	}
	span.Unwritten = s.images.sorted()
	span.Census = s.builder.cut()
	clear(s.images)
	s.span = Span{Range: Range{span.End, span.End}}
	s.opened = map[XID]Prepared{}
	s.decisions = map[XID][]CommitDecision{}
	return span
}

// Add takes the next record.
func (s *Summary) Add(r *Record) error {
	s.span.End = r.End
	s.images.add(r)
	if table, page, ok := r.firstPage(); ok {
		s.addChange(r, table, page)
	}
	switch r.Rmgr {
	case RmgrXact:
		x, ok, err := r.Xact()
		if !ok {
			s.counter.assign(r)
			return err
		}
		s.addXact(r.LSN, x)
		return s.addEnding(r, x)
	case RmgrRelmap:
		s.span.Catalog = true
		return nil
	case RmgrHeap:
		return s.addHeap(r)
	case RmgrXLog:
		return s.addXLog(r)
	case RmgrDatabase, RmgrTablespace:
		return s.addDirectory(r)
	default:
		s.span.Custom = s.span.Custom || r.Rmgr >= firstCustomRmgr
		return nil
	}
}

// addChange takes a record that changes a page of a table or a catalog.
func (s *Summary) addChange(r *Record, table Relation, page uint32) {
	s.counter.change(r, table, page)
	if r.mayRemove(table) {
		s.removers[r.XID] = true
		s.builder.census.Removes = true
	}
	s.span.Catalog = s.span.Catalog || table.Names()
	// A partitioned table has no file whose removal would tell of its own.
	if table.File == partitionedCatalog && r.Rmgr == RmgrHeap && r.Info&heapKindMask == heapDelete {
		s.span.Catalog = true
		s.span.Unlinks = true
	}
}

// addEnding updates the counts of rows and the signs of drops when a transaction ends or is
// prepared.
func (s *Summary) addEnding(r *Record, x Xact) error {
	s.images.movedOn(x.XID)
	if x.Kind == Prepare {
		s.counter.prepare(r.LSN, x)
		return nil
	}
	e, err := r.Ending()
	for _, sub := range e.Subs {
		s.images.movedOn(sub)
	}
	removes := s.removers[x.XID]
	delete(s.removers, x.XID)
	for _, sub := range e.Subs {
		removes = removes || s.removers[sub]
		delete(s.removers, sub)
	}
	b, first := s.counter.end(r.LSN, x, e.Subs)
	if !x.Commits() {
		return err
	}
	s.builder.commit(b, e.Subs, first)
	s.builder.census.Removes = s.builder.census.Removes || removes
	if b.Rows() >= BulkRows {
		b.Tables = slices.DeleteFunc(b.Tables, func(t Tally) bool { return t.Deleted+t.Updated == 0 })
		s.span.Bulk = append(s.span.Bulk, b)
	}
	s.span.Catalog = s.span.Catalog || e.Invalidates || e.Unlinks
	s.span.Unlinks = s.span.Unlinks || e.Unlinks
	return err
}

// addXact updates the span's times and its lists of unfinished transactions.
func (s *Summary) addXact(at LSN, x Xact) {
	span := &s.span
	if span.Earliest.IsZero() || x.Time.Before(span.Earliest) {
		span.Earliest = x.Time
	}
	if x.Time.After(span.Latest) {
		span.Latest = x.Time
	}
	if x.Commits() && x.Time.After(span.LatestCommit) {
		span.LatestCommit = x.Time
	}
	switch x.Kind {
	case Prepare:
		span.TwoPhase = true
		s.opened[x.XID] = Prepared{XID: x.XID, GID: x.GID, LSN: at, Time: x.Time}
	case CommitPrepared, AbortPrepared:
		span.TwoPhase = true
		if _, ok := s.opened[x.XID]; !ok {
			span.Closed = append(span.Closed, x.XID)
		}
		delete(s.opened, x.XID)
	case Commit, Abort:
		delete(s.decisions, x.XID)
		span.Removals = slices.DeleteFunc(span.Removals, func(r Removal) bool { return r.XID == x.XID })
	}
}

// addHeap looks for the first step of DROP DATABASE, and for Citus's commit decisions.
func (s *Summary) addHeap(r *Record) error {
	if r.Info&heapKindMask == heapInplace {
		oid, ok, err := r.condemnedDatabase()
		if ok {
			s.span.Drops = true
			s.span.Condemned = append(s.span.Condemned, Event{r.LSN, oid})
		}
		return err
	}
	if !s.citus {
		return nil
	}
	p, ok, err := r.CommitDecision()
	if ok {
		s.span.TwoPhase = true
		s.decisions[p.XID] = append(s.decisions[p.XID], p)
	}
	return err
}

// addXLog looks for restarts, changes of the limits and restore points.
func (s *Summary) addXLog(r *Record) error {
	if r.Restarts() {
		s.counter.restart()
	}
	switch r.Info {
	case xlogParameterChange:
		limits, err := r.limits()
		s.span.Limits = s.span.Limits.Max(limits)
		return err
	case xlogRestorePoint:
		point, err := r.restorePoint()
		s.span.Points = append(s.span.Points, point)
		return err
	}
	return nil
}

// addDirectory takes a record that creates, copies or removes a database's or a tablespace's
// directory.
func (s *Summary) addDirectory(r *Record) error {
	span := &s.span
	oid, err := r.firstOID()
	if err != nil {
		return err
	}
	span.Catalog = span.Catalog || r.Rmgr == RmgrDatabase
	span.Unlinks = span.Unlinks || r.dropsDatabase()
	if r.Rmgr == RmgrTablespace && r.Info == tablespaceCreate {
		span.Tablespaces = append(span.Tablespaces, Event{r.LSN, oid})
	}
	if source, ok := r.copiesDatabase(); ok {
		span.Copied = append(span.Copied, Event{r.LSN, source})
		// A database that is copied to itself is moving to another tablespace, and its old
		// directory is removed next.
		if source == oid {
			span.Deleted = append(span.Deleted, Event{r.LSN, oid})
		}
	} else if r.dropsDatabase() {
		span.Deleted = append(span.Deleted, Event{r.LSN, oid})
	}
	// Moving a database to another tablespace removes its old directory after
	// the commit, outside any transaction.
	if r.XID == 0 {
		return nil
	}
	if r.dropsDatabase() {
		marked := len(span.Condemned)
		span.Condemned = slices.DeleteFunc(span.Condemned, func(e Event) bool { return e.OID == oid })
		if len(span.Condemned) == marked {
			span.Dropped = append(span.Dropped, oid)
		}
	}
	if r.dropsDatabase() || r.Rmgr == RmgrTablespace && r.Info == tablespaceDrop {
		span.Drops = true
		span.Removals = append(span.Removals, Removal{r.LSN, r.XID})
	}
	return nil
}
