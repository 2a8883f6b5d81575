package wal

import (
	"bytes"
	"slices"
	"time"
)

// This file decodes the records that concern a whole server.

const (
	xlogShutdownCheckpoint = 0x00
	xlogSwitch             = 0x40
	xlogBackupEnd          = 0x50
	xlogParameterChange    = 0x60
	xlogRestorePoint       = 0x70
	xlogEndOfRecovery      = 0x90
	xlogHintImage          = 0xA0
	xlogOverwrite          = 0xD0

	tablespaceCreate = 0x00
	tablespaceDrop   = 0x10

	nameLen = 64

	// invalidConnectionLimit is -2, the datconnlimit by which DROP DATABASE marks a database
	// as invalid.
	invalidConnectionLimit = 0xFFFFFFFE
)

// Limits are the settings that size a server's shared memory for transactions.
type Limits struct {
	Connections          int `json:"max_connections"`
	WorkerProcesses      int `json:"max_worker_processes"`
	WALSenders           int `json:"max_wal_senders"`
	PreparedTransactions int `json:"max_prepared_transactions"`
	LocksPerTransaction  int `json:"max_locks_per_transaction"`
}

// Max returns the larger of each limit.
func (l Limits) Max(o Limits) Limits {
	return Limits{
		max(l.Connections, o.Connections), max(l.WorkerProcesses, o.WorkerProcesses), max(l.WALSenders, o.WALSenders),
		max(l.PreparedTransactions, o.PreparedTransactions), max(l.LocksPerTransaction, o.LocksPerTransaction),
	}
}

// Settings returns pointers to the limits by their names in postgresql.conf.
func (l *Limits) Settings() map[string]*int {
	return map[string]*int{
		"max_connections": &l.Connections, "max_worker_processes": &l.WorkerProcesses, "max_wal_senders": &l.WALSenders,
		"max_prepared_transactions": &l.PreparedTransactions, "max_locks_per_transaction": &l.LocksPerTransaction,
	}
}

// limits decodes the record that a server writes when it starts with changed settings.
func (r *Record) limits() (Limits, error) {
	c := r.main()
	l := Limits{int(c.u32()), int(c.u32()), int(c.u32()), int(c.u32()), int(c.u32())}
	return l, r.check(&c)
}

// GoesMinimal reports whether the server started here with wal_level = minimal.
func (r *Record) GoesMinimal() bool {
	if r.Rmgr != RmgrXLog || r.Info != xlogParameterChange {
		return false
	}
	c := r.main()
	c.take(5 * 4) // Skip the limits.
	return c.u32() == 0 && !c.short
}

// RestorePoint is a position named by pg_create_restore_point.
type RestorePoint struct {
	Name string    `json:"name"`
	LSN  LSN       `json:"lsn"`
	Time time.Time `json:"time"`
}

func (r *Record) restorePoint() (RestorePoint, error) {
	c := r.main()
	p := RestorePoint{LSN: r.LSN, Time: c.time()}
	name, _, _ := bytes.Cut(c.take(nameLen), []byte{0})
	p.Name = string(name)
	return p, r.check(&c)
}

// Restarts reports whether the record is a shutdown checkpoint or the end of a recovery. No
// transaction outlives such a record unless it is prepared.
func (r *Record) Restarts() bool {
	return r.Rmgr == RmgrXLog && (r.Info == xlogShutdownCheckpoint || r.Info == xlogEndOfRecovery)
}

// Switches reports whether the record ends its segment early.
func (r *Record) Switches() bool { return r.Rmgr == RmgrXLog && r.Info == xlogSwitch }

// dropsDatabase reports whether the record removes a database's directory.
func (r *Record) dropsDatabase() bool {
	if r.Version < 15 {
		return r.Rmgr == RmgrDatabase && r.Info == 0x10
	}
	return r.Rmgr == RmgrDatabase && r.Info == 0x20
}

// copiesDatabase returns the database whose files the record's replay copies.
func (r *Record) copiesDatabase() (OID, bool) {
	if r.Rmgr != RmgrDatabase || r.Info != 0x00 {
		return 0, false
	}
	c := r.main()
	c.take(8) // Skip the new database and its tablespace.
	source := OID(c.u32())
	return source, !c.short
}

// Modifies returns the database in which the record changes a page, by more
// than a hint.
func (r *Record) Modifies() (OID, bool) {
	_, b, err := r.body()
	hint := r.Rmgr == RmgrXLog && r.Info == xlogHintImage
	return b.relation.Database, err == nil && !hint && b.relation.Database != 0
}

// firstOID returns the database or tablespace that a record is about.
func (r *Record) firstOID() (OID, error) {
	c := r.main()
	oid := OID(c.u32())
	return oid, r.check(&c)
}

// condemnedDatabase recognises the first step of DROP DATABASE: an in-place
// update of pg_database, which no rollback undoes. No other shared catalog is
// updated in place.
func (r *Record) condemnedDatabase() (OID, bool, error) {
	if _, b, err := r.body(); err != nil || b.relation.Tablespace != SharedTablespace {
		return 0, false, err
	}
	row, err := r.row()
	if err != nil {
		return 0, false, err
	}
	c := cursor{rest: row.Data}
	oid := OID(c.u32())
	c.take(nameLen + 12)
	if r.Version < 15 {
		c.take(2 * nameLen) // Skip the locale's names.
	}
	return oid, c.u32() == invalidConnectionLimit, nil
}

// CreatesTablespace returns the tablespace that a record creates.
func (r *Record) CreatesTablespace() (OID, bool) {
	if r.Rmgr != RmgrTablespace || r.Info != tablespaceCreate {
		return 0, false
	}
	oid, err := r.firstOID()
	return oid, err == nil
}

// Edit replaces one byte of the log.
type Edit struct {
	LSN  LSN
	Byte byte
}

// WithoutLocation returns the edits that blank the path in a CREATE TABLESPACE
// record. Replay then uses whatever pg_tblspc already has for the tablespace,
// and never touches the path, which belongs to the source.
func (r *Record) WithoutLocation(segment Size) ([]Edit, error) {
	c := r.main()
	c.take(4)
	if r.Rmgr != RmgrTablespace || r.Info != tablespaceCreate || len(c.rest) == 0 {
		return nil, r.malformed()
	}
	raw := slices.Clone(r.raw)
	path := len(raw) - len(c.rest)
	raw[path] = 0
	le.PutUint32(raw[crcOffset:], checksum(raw))
	return r.appendEdits(nil, raw[:path+1], segment), nil
}
