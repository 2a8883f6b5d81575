package wal

import (
	"bytes"
	"regexp"
	"strings"
)

var citusGID = regexp.MustCompile(`^citus_\d+_\d+_\d+_\d+$`)

// IsCitus reports whether the name is one that Citus gives its transactions.
func (g GID) IsCitus() bool { return citusGID.MatchString(string(g)) }

// CommitDecision is a row for pg_dist_transaction. Once the transaction that inserts
// it commits, the prepared transaction that it names must commit too.
type CommitDecision struct {
	XID      XID      `json:"xid"`
	GID      GID      `json:"gid"`
	Relation Relation `json:"relation"`
}

// CommitDecision decodes an insert that has the shape of a pg_dist_transaction row: a
// group number, a Citus gid and, in newer versions, one more column. The shape
// holds when the table's file number changes; callers that know the number
// compare it too.
func (r *Record) CommitDecision() (p CommitDecision, ok bool, err error) {
	if r.Rmgr != RmgrHeap || r.Info&heapKindMask != heapInsert {
		return CommitDecision{}, false, nil
	}
	row, err := r.row()
	if err != nil || row.Columns < 2 || row.Columns > 3 {
		return CommitDecision{}, false, err
	}
	c := cursor{rest: row.Data}
	c.take(4)
	// A short text begins with one byte: its length, shifted up, with the low bit set.
	header := c.u8()
	text := c.take(int(header>>1) - 1)
	if c.short || header&1 == 0 || !bytes.HasPrefix(text, []byte("citus_")) || !citusGID.Match(text) {
		return CommitDecision{}, false, nil
	}
	return CommitDecision{XID: r.XID, GID: GID(text), Relation: row.Relation}, true, nil
}

// Transaction returns what the names of all parts of one Citus transaction begin with. The
// rest is the number of the connection that a part was prepared on.
func (g GID) Transaction() string { return string(g[:max(0, strings.LastIndexByte(string(g), '_'))]) }
