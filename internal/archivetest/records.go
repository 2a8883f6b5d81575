package archivetest

import (
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file writes the kinds of record that Tidemark reads.

const (
	xlogNoop         = 0x20
	xlogSwitch       = 0x40
	xlogRestorePoint = 0x70

	xactHasInfo   = 0x80
	hasTwoPhase   = 1 << 4
	twoPhaseMagic = 0x57F94534

	idDataLong  = 254
	idDataShort = 255
)

// distTransaction is the file of Citus's pg_dist_transaction on every node.
var distTransaction = wal.Relation{Tablespace: 1663, Database: 5, File: 16500}

// MainData returns the body of a record that refers to no page.
func MainData(parts ...[]byte) []byte {
	data := slices.Concat(parts...)
	return slices.Concat([]byte{idDataLong}, words(uint32(len(data))), data)
}

// timestamp encodes a time as PostgreSQL does: in microseconds since 2000.
func timestamp(t time.Time) []byte {
	epoch := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	return le.AppendUint64(nil, uint64(t.Sub(epoch).Microseconds()))
}

// Append writes any record. The body is all that follows the record's header.
func (n *Node) Append(rmgr wal.Rmgr, info uint8, xid wal.XID, body []byte) Record {
	return n.log.add(rmgr, info, xid, body)
}

// NewXID returns a transaction number that the node has not used.
func (n *Node) NewXID() wal.XID {
	n.lastXID++
	return n.lastXID
}

// Fill writes a record that means nothing, with that many bytes of data.
func (n *Node) Fill(size int) Record {
	return n.Append(wal.RmgrXLog, xlogNoop, 0, MainData(make([]byte, size)))
}

// SwitchSegment ends the segment, as pg_switch_wal does.
func (n *Node) SwitchSegment() Record { return n.Append(wal.RmgrXLog, xlogSwitch, 0, nil) }

// RestorePoint writes what pg_create_restore_point does.
func (n *Node) RestorePoint(name string, at time.Time) Record {
	padded := make([]byte, 64)
	copy(padded, name)
	return n.Append(wal.RmgrXLog, xlogRestorePoint, 0, MainData(timestamp(at), padded))
}

// Commit writes the commit of a new transaction.
func (n *Node) Commit(at time.Time) Record { return n.CommitXID(n.NewXID(), at) }

// CommitXID writes the commit of a transaction whose other records the test has appended.
func (n *Node) CommitXID(xid wal.XID, at time.Time) Record {
	return n.Append(wal.RmgrXact, uint8(wal.Commit), xid, MainData(timestamp(at)))
}

// Abort writes the rollback of a new transaction.
func (n *Node) Abort(at time.Time) Record {
	return n.Append(wal.RmgrXact, uint8(wal.Abort), n.NewXID(), MainData(timestamp(at)))
}

// Prepare writes PREPARE TRANSACTION for a new transaction.
func (n *Node) Prepare(gid wal.GID, at time.Time) Record {
	xid := n.NewXID()
	record := n.Append(wal.RmgrXact, uint8(wal.Prepare), xid, MainData(
		words(twoPhaseMagic, 0, uint32(xid), 5), // with the length and the database
		timestamp(at),
		make([]byte, 30), // the owner, six counts and a flag
		le.AppendUint16(nil, uint16(len(gid)+1)),
		make([]byte, 16), // the replication origin
		[]byte(gid+"\x00"),
	))
	n.prepared[gid] = wal.Prepared{XID: xid, GID: gid, LSN: record.LSN, Time: at}
	return record
}

// CommitPrepared writes COMMIT PREPARED.
func (n *Node) CommitPrepared(gid wal.GID, at time.Time) Record {
	n.archive.t.Helper()
	return n.finishPrepared(wal.CommitPrepared, gid, at)
}

// AbortPrepared writes ROLLBACK PREPARED.
func (n *Node) AbortPrepared(gid wal.GID, at time.Time) Record {
	n.archive.t.Helper()
	return n.finishPrepared(wal.AbortPrepared, gid, at)
}

func (n *Node) finishPrepared(kind wal.XactKind, gid wal.GID, at time.Time) Record {
	n.archive.t.Helper()
	p, ok := n.prepared[gid]
	if !ok {
		n.archive.t.Fatalf("archivetest: no transaction is prepared as %q", gid)
	}
	delete(n.prepared, gid)
	record := n.Append(wal.RmgrXact, uint8(kind)|xactHasInfo, 0, MainData(timestamp(at), words(hasTwoPhase, uint32(p.XID))))
	record.XID = p.XID
	return record
}

// Decide writes Citus's decision to commit a worker's prepared transaction: a row for
// pg_dist_transaction, and then the commit, which it returns. The gid must have Citus's
// form, such as "citus_0_1_2_3".
func (n *Node) Decide(gid wal.GID, at time.Time) Record {
	const blockHasData = 0x20
	row := slices.Concat(
		[]byte{2, 0, 0, 0, 24, 0},       // the header of a row with two columns
		words(1),                        // the group
		[]byte{byte(len(gid)+1)<<1 | 1}, // the header of a short text
		[]byte(gid),
	)
	xid := n.NewXID()
	n.Append(wal.RmgrHeap, 0, xid, slices.Concat(
		le.AppendUint16([]byte{0, blockHasData}, uint16(len(row))),
		words(uint32(distTransaction.Tablespace), uint32(distTransaction.Database), uint32(distTransaction.File), 0),
		[]byte{idDataShort, 3},
		row,
		[]byte{1, 0, 0}, // the row's place in the page, and flags
	))
	n.decided = append(n.decided, gid)
	return n.CommitXID(xid, at)
}
