package wal

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Span summarises a run of whole records, so that planning can pass over them
// unread. A span depends on nothing outside its range, so whoever has the
// bytes can make a missing one; only its counts of rows would then lack what a
// transaction did before the range.
type Span struct {
	Range

	// Earliest and Latest bound the times on its transaction records.
	Earliest time.Time `json:"earliest,omitzero"`
	Latest   time.Time `json:"latest,omitzero"`
	// LatestCommit is the greatest time on a commit.
	LatestCommit time.Time `json:"latest_commit,omitzero"`

	TwoPhase        bool             `json:"two_phase,omitempty"` // it has records that the cut must read
	Opened          []Prepared       `json:"opened,omitempty"`    // prepared here and not finished here
	Closed          []XID            `json:"closed,omitempty"`    // finished here and not prepared here
	CommitDecisions []CommitDecision `json:"promises,omitempty"`  // of transactions that do not end here

	Drops       bool           `json:"drops,omitempty"`     // it has a step of DROP DATABASE or DROP TABLESPACE
	Removals    []Removal      `json:"removals,omitempty"`  // by transactions that do not end here
	Condemned   []Event        `json:"condemned,omitempty"` // databases marked invalid and not dropped here
	Dropped     []OID          `json:"dropped,omitempty"`   // databases dropped and not marked here
	Custom      bool           `json:"custom,omitempty"`    // it has records that only an extension can replay
	Copied      []Event        `json:"copied,omitempty"`    // databases whose files replay copies
	Deleted     []Event        `json:"deleted,omitempty"`   // databases that lose a directory
	Tablespaces []Event        `json:"tablespaces,omitempty"`
	Points      []RestorePoint `json:"points,omitempty"`
	Limits      Limits         `json:"limits,omitzero"` // the greatest that were set

	Catalog bool    `json:"catalog,omitempty"` // it has records that may name, rename or remove something
	Unlinks bool    `json:"unlinks,omitempty"` // a table or a database may be dropped or truncated in it
	Bulk    []Bulk  `json:"bulk,omitempty"`
	Census  *Census `json:"census,omitempty"`

	// Unwritten are pages that were logged here, and may not have reached their
	// files by the span's end.
	Unwritten []Images `json:"unwritten,omitempty"`
}

// Prepared is a prepared transaction.
type Prepared struct {
	XID  XID       `json:"xid"`
	GID  GID       `json:"gid"`
	LSN  LSN       `json:"lsn"` // zero when a backup is all that tells of it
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
	censor    censor
	removers  map[XID]bool // the open transactions that may have dropped something
	images    unwritten
}

// NewSummary starts a span at a record boundary. Looking for Citus's promises
// means decoding every insert, so it is done only on request.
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
	span.Census = s.censor.cut()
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

func (s *Summary) addChange(r *Record, table Relation, page uint32) {
	s.counter.change(r, table, page)
	if r.mayRemove(table) {
		s.removers[r.XID] = true
		s.censor.census.Removes = true
	}
	s.span.Catalog = s.span.Catalog || table.Names()
	// A partitioned table has no file whose removal would tell of its own.
	if table.File == partitionedCatalog && r.Rmgr == RmgrHeap && r.Info&heapKindMask == heapDelete {
		s.span.Catalog = true
		s.span.Unlinks = true
	}
}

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
	removes := false
	for i := 0; len(s.removers) > 0 && i <= len(e.Subs); i++ {
		xid := x.XID
		if i < len(e.Subs) {
			xid = e.Subs[i]
		}
		removes = removes || s.removers[xid]
		delete(s.removers, xid)
	}
	b, first := s.counter.end(r.LSN, x, e.Subs)
	if !x.Commits() {
		return err
	}
	s.censor.commit(b, e.Subs, first)
	s.censor.census.Removes = s.censor.census.Removes || removes
	if b.Rows() >= BulkRows {
		b.Tables = slices.DeleteFunc(b.Tables, func(t Tally) bool { return t.Deleted+t.Updated == 0 })
		s.span.Bulk = append(s.span.Bulk, b)
	}
	s.span.Catalog = s.span.Catalog || e.Invalidates || e.Unlinks
	s.span.Unlinks = s.span.Unlinks || e.Unlinks
	return err
}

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
		if source == oid { // a move, whose removal follows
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
