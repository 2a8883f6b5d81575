package wal

import (
	"bytes"
	"errors"
	"time"
)

// XactKind is what a transaction record does.
type XactKind uint8

// The values are those of the record's info byte.
const (
	Commit         XactKind = 0x00
	Prepare        XactKind = 0x10
	Abort          XactKind = 0x20
	CommitPrepared XactKind = 0x30
	AbortPrepared  XactKind = 0x40

	xactKindMask = 0x70
	xactHasInfo  = 0x80

	hasDatabase      = 1 << 0
	hasSubxacts      = 1 << 1
	hasRelations     = 1 << 2
	hasInvalidations = 1 << 3
	hasTwoPhase      = 1 << 4
	hasDroppedStats  = 1 << 8

	twoPhaseMagic = 0x57F94534
)

// GID is the name under which a transaction is prepared.
type GID string

// Xact is a record that ends or prepares a transaction.
type Xact struct {
	Kind XactKind
	XID  XID
	// Time is on the node's clock.
	Time time.Time
	// GID is set only for a Prepare.
	GID GID
}

// Commits reports whether the record makes changes visible.
func (x Xact) Commits() bool { return x.Kind == Commit || x.Kind == CommitPrepared }

// Xact decodes a transaction record; ok is false for any other record.
func (r *Record) Xact() (x Xact, ok bool, err error) {
	x = Xact{Kind: XactKind(r.Info & xactKindMask), XID: r.XID}
	if r.Rmgr != RmgrXact || x.Kind > AbortPrepared {
		return Xact{}, false, nil
	}
	c := r.main()
	if x.Kind == Prepare {
		if x, err = ParsePrepare(r.Version, c.rest); err != nil {
			return Xact{}, false, r.malformed()
		}
		return x, true, nil
	}
	x.Time = c.time()
	if x.Kind == CommitPrepared || x.Kind == AbortPrepared {
		if r.Info&xactHasInfo == 0 {
			return Xact{}, false, r.malformed()
		}
		_, twoPhase := readEnding(r.Version, &c)
		x.XID = XID(c.u32())
		c.short = c.short || !twoPhase
	}
	return x, !c.short, r.check(&c)
}

// Ending is what else a commit or an abort says.
type Ending struct {
	// Subs are the subtransactions that end with the transaction.
	Subs []XID
	// Unlinks is set if it deletes the files of something that was not temporary.
	Unlinks bool
	// Invalidates is set if it changed a catalog.
	Invalidates bool
}

// Ending decodes the rest of a record that Xact says is a commit or an abort.
func (r *Record) Ending() (Ending, error) {
	if r.Info&xactHasInfo == 0 {
		return Ending{}, nil
	}
	c := r.main()
	c.take(8)
	e, _ := readEnding(r.Version, &c)
	return e, r.check(&c)
}

// readEnding reads the optional parts that precede a prepared transaction's number.
func readEnding(v Version, c *cursor) (e Ending, twoPhase bool) {
	parts := c.u32()
	if parts&hasDatabase != 0 {
		c.take(8)
	}
	if parts&hasSubxacts != 0 {
		for n := c.u32(); n > 0 && !c.short; n-- {
			e.Subs = append(e.Subs, XID(c.u32()))
		}
	}
	e.Unlinks = parts&hasRelations != 0
	if e.Unlinks {
		c.skipArray(12)
	}
	if parts&hasDroppedStats != 0 {
		if v >= 18 {
			c.skipArray(16)
		} else {
			c.skipArray(12)
		}
	}
	e.Invalidates = parts&hasInvalidations != 0
	if e.Invalidates {
		c.skipArray(16)
	}
	return e, parts&hasTwoPhase != 0
}

// ParsePrepare reads the start of a PREPARE record's data, or of a file in
// pg_twophase, which has the same form.
func ParsePrepare(v Version, data []byte) (Xact, error) {
	c := cursor{rest: data}
	magic := c.u32()
	c.take(4) // Skip the length.
	x := Xact{Kind: Prepare, XID: XID(c.u32())}
	c.take(4) // Skip the database.
	x.Time = c.time()
	c.take(22) // Skip the owner, four counts and a flag.
	if v >= 15 {
		c.take(8) // Skip two counts of statistics.
	}
	gidLen := int(c.u16())
	c.take(16) // Skip the replication origin.
	x.GID = GID(bytes.TrimRight(c.take(gidLen), "\x00"))
	if c.short || magic != twoPhaseMagic {
		return Xact{}, errors.New("malformed two-phase state")
	}
	return x, nil
}

// ComesBefore reports whether the record proves that a transaction had no number yet, and so
// had written nothing. A server logs the next number every few seconds while it is busy, with
// every checkpoint, and when it shuts down.
func (r *Record) ComesBefore(xid XID) bool {
	const runningXacts = 0x10
	var nextAt int
	switch {
	case r.Rmgr == RmgrStandby && r.Info == runningXacts:
		nextAt = 12
	case r.Rmgr == RmgrXLog && r.Info == xlogShutdownCheckpoint:
		nextAt = 24
	default:
		return false
	}
	c := r.main()
	c.take(nextAt)
	next := XID(c.u32())
	return !c.short && int32(xid-next) >= 0
}
