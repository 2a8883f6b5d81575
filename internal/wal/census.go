package wal

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
)

// maxSmallTables is how many tables a Census lists.
const maxSmallTables = 512

// Census says enough of a span's commits to tell whether a search must read it. The spans that
// the first release wrote have none.
type Census struct {
	// First and Last bound the transactions that commit, with their subtransactions.
	First XID `json:"first_xid,omitempty"`
	Last  XID `json:"last_xid,omitempty"`

	// Removes means that a view, an index, a schema, a function or a column may be dropped.
	Removes bool `json:"removes,omitempty"`

	// MostRows is the most rows that one transaction deleted and updated, leaving out those in
	// the span's Bulk. None of the transactions that it covers made a change before From.
	MostRows int64 `json:"most_rows,omitempty"`
	From     LSN   `json:"from,omitempty"`

	// Small has the tables that changed within their first SmallPages, unless Crowded
	// says that there are too many.
	Small   []SmallTable `json:"small,omitempty"`
	Crowded bool         `json:"crowded,omitempty"`
}

// SmallTable is what a span did to the start of a table.
type SmallTable struct {
	Database, File OID
	// Net is the rows that were inserted, less those that were deleted.
	Net int64
	// Peak is the most rows that one transaction deleted or updated. It leaves out those of
	// a single row in all, those in the span's Bulk, and those that show the table to be large.
	Peak int64
}

// MarshalJSON writes the four numbers as an array, since a span can have many.
func (t SmallTable) MarshalJSON() ([]byte, error) {
	return json.Marshal([4]int64{int64(t.Database), int64(t.File), t.Net, t.Peak})
}

// UnmarshalJSON implements json.Unmarshaler.
func (t *SmallTable) UnmarshalJSON(data []byte) error {
	var n [4]int64
	err := json.Unmarshal(data, &n)
	*t = SmallTable{OID(n[0]), OID(n[1]), n[2], n[3]}
	return err
}

// MayCommit reports whether a transaction or a subtransaction may commit in a span.
func (s Span) MayCommit(xid XID) bool {
	if s.Census == nil {
		return !s.LatestCommit.IsZero()
	}
	return s.Census.First != 0 && !xid.precedes(s.Census.First) && !s.Census.Last.precedes(xid)
}

// precedes compares as PostgreSQL does, round the circle of numbers.
func (x XID) precedes(other XID) bool { return int32(x-other) < 0 }

// censusBuilder builds a Census.
type censusBuilder struct {
	census Census
	small  map[[2]OID]SmallTable
}

// commit adds a committed transaction, whose first change is at first.
func (c *censusBuilder) commit(b Bulk, subs []XID, first LSN) {
	c.include(b.XID)
	for _, sub := range subs {
		c.include(sub)
	}
	rows := b.Rows()
	if rows > 0 && rows < BulkRows {
		c.census.MostRows = max(c.census.MostRows, rows)
		c.census.From = min(cmp.Or(c.census.From, first), first)
	}
	for _, t := range b.Tables {
		peak := max(t.Deleted, t.Updated)
		if rows < 2 || rows >= BulkRows || t.Large {
			peak = 0
		}
		if t.Net == 0 && peak == 0 || len(c.small) > maxSmallTables {
			continue
		}
		if c.small == nil {
			c.small = map[[2]OID]SmallTable{}
		}
		key := [2]OID{t.Database, t.File}
		c.small[key] = SmallTable{t.Database, t.File, c.small[key].Net + t.Net, max(c.small[key].Peak, peak)}
	}
}

// include widens the bounds First and Last to take in a transaction.
func (c *censusBuilder) include(xid XID) {
	if c.census.First == 0 || xid.precedes(c.census.First) {
		c.census.First = xid
	}
	if c.census.Last == 0 || c.census.Last.precedes(xid) {
		c.census.Last = xid
	}
}

// cut returns the census so far and starts the next.
func (c *censusBuilder) cut() *Census {
	census := c.census
	census.Crowded = len(c.small) > maxSmallTables
	if !census.Crowded {
		census.Small = slices.SortedFunc(maps.Values(c.small), func(a, b SmallTable) int {
			return cmp.Or(cmp.Compare(a.Database, b.Database), cmp.Compare(a.File, b.File))
		})
	}
	*c = censusBuilder{}
	return &census
}
