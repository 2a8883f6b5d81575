package wal

import (
	"bytes"

	"github.com/zeebo/xxh3"
)

// This file decodes the records that begin and end a backup.

const xlogOnlineCheckpoint = 0x10

// Checkpoint is what a checkpoint's record says.
type Checkpoint struct {
	// Redo is where replay starts.
	Redo    LSN
	NextXID XID
	// OldestActive is the oldest transaction that was running, or NextXID if
	// none was.
	OldestActive XID
}

// Checkpoint decodes a checkpoint's record; ok is false for any other record.
func (r *Record) Checkpoint() (checkpoint Checkpoint, ok bool) {
	if r.Rmgr != RmgrXLog || r.Info != xlogOnlineCheckpoint && r.Info != xlogShutdownCheckpoint {
		return Checkpoint{}, false
	}
	c := r.main()
	checkpoint.Redo = LSN(le.Uint64(c.take(8)))
	c.take(16) // Skip the timelines and the settings.
	checkpoint.NextXID = XID(c.u32())
	c.take(52) // Skip its epoch, the other counters and the time.
	checkpoint.OldestActive = XID(c.u32())
	if r.Info == xlogShutdownCheckpoint {
		checkpoint.OldestActive = checkpoint.NextXID
	}
	return checkpoint, !c.short
}

// Finished reports whether a transaction had ended for certain when the
// checkpoint began.
func (c Checkpoint) Finished(xid XID) bool {
	return xid != 0 && c.OldestActive != 0 && int32(xid-c.OldestActive) < 0
}

// EndsBackup reports whether the record is the last that a backup needs.
func (r *Record) EndsBackup() bool { return r.Rmgr == RmgrXLog && r.Info == xlogBackupEnd }

// EndsBackupFrom reports whether the record ends the backup that began at a position.
func (r *Record) EndsBackupFrom(start LSN) bool {
	if !r.EndsBackup() {
		return false
	}
	c := r.main()
	return LSN(le.Uint64(c.take(8))) == start && !c.short
}

// Digest is a hash of a record's bytes.
type Digest uint64

// Digest is the same for a record wherever a copy of it is. A recovery blanks
// the path of a new tablespace, so only the header of such a record counts.
func (r *Record) Digest() Digest {
	if _, ok := r.CreatesTablespace(); ok {
		return Digest(xxh3.Hash(r.raw[:crcOffset]))
	}
	return Digest(xxh3.Hash(r.raw))
}

// A control file has the position of the last checkpoint, and a copy of that checkpoint,
// at these offsets.
const (
	controlCheckpoint = 32
	controlCopy       = 40
	checkpointSize    = 88
)

// LastCheckpoint returns where a control file says that its checkpoint's record is.
func LastCheckpoint(control []byte) (LSN, bool) {
	if len(control) < controlCopy+checkpointSize {
		return 0, false
	}
	return LSN(le.Uint64(control[controlCheckpoint:])), true
}

// IsCheckpointOf reports whether the record is the checkpoint of which a control
// file has a copy: by its redo point, timelines, counters and time. The next
// transaction's number is left out, since a standby keeps that one up to date.
func (r *Record) IsCheckpointOf(control []byte) bool {
	_, isCheckpoint := r.Checkpoint()
	if _, whole := LastCheckpoint(control); !isCheckpoint || !whole {
		return false
	}
	logged := r.main().rest
	copied := control[controlCopy:]
	for _, field := range [][2]int{{0, 16}, {32, 60}, {64, 72}} {
		if !bytes.Equal(logged[field[0]:field[1]], copied[field[0]:field[1]]) {
			return false
		}
	}
	return true
}
