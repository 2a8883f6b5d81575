package wal

import (
	"encoding/json"
	"reflect"
	"testing"
)

func TestCensus(t *testing.T) {
	table := func(file OID, updated, net int64) Tally {
		return Tally{Relation: Relation{Database: 5, File: file}, Updated: updated, Net: net}
	}
	var c censusBuilder
	c.commit(Bulk{XID: 1<<32 - 2, Tables: []Tally{table(20000, 1, 3)}}, nil, 50)
	c.commit(Bulk{XID: 1<<32 - 1, Tables: []Tally{table(20000, 12, -1), table(20001, 0, 0)}}, []XID{7}, 40)
	c.commit(Bulk{XID: 4, Tables: []Tally{table(20002, BulkRows, 0)}}, nil, 10)
	span := Span{Census: c.cut()}
	want := Census{First: 1<<32 - 2, Last: 7, MostRows: 12, From: 40, Small: []SmallTable{{5, 20000, 2, 12}}}
	text, _ := json.Marshal(span.Census)
	var got Census
	if err := json.Unmarshal(text, &got); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %s, %v", text, err)
	}
	for xid, may := range map[XID]bool{1<<32 - 3: false, 1<<32 - 1: true, 3: true, 7: true, 8: false} {
		if span.MayCommit(xid) != may {
			t.Errorf("transaction %d: want %t", xid, may)
		}
	}

	for file := range OID(maxSmallTables + 1) {
		c.commit(Bulk{XID: 9, Tables: []Tally{table(20000+file, 0, 1)}}, nil, 60)
	}
	if crowded := c.cut(); !crowded.Crowded || crowded.Small != nil {
		t.Errorf("it lists %d tables", len(crowded.Small))
	}
}

func TestATransactionOfManyTablesCountsEachOnce(t *testing.T) {
	c := NewCounter()
	for round := range LSN(3) {
		for file := range OID(100) {
			c.tally(8, Relation{File: file}, round).Updated++
		}
	}
	if b, _ := c.end(9, Xact{XID: 8}, nil); len(b.Tables) != 100 || b.Rows() != 300 || b.Tables[99].Updated != 3 {
		t.Errorf("got %+v", b)
	}
}
