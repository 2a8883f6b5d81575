package restore

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

var (
	keptTable    = wal.Relation{Tablespace: wal.DefaultTablespace, Database: 5, File: 20000}
	leftOutTable = wal.Relation{Tablespace: wal.DefaultTablespace, Database: 5, File: 20001}
)

// spooledFilter returns a filter whose spool has all of a log.
func spooledFilter(t *testing.T, log *waltest.Log) *filter {
	n := &Node{}
	n.cluster.Dir = t.TempDir()
	n.plan.SegmentSize = waltest.SegmentSize
	n.plan.Start = waltest.Start
	n.plan.Stored = log.End()
	n.plan.Partial = &plan.Partial{Databases: []plan.PartialDatabase{{OID: keptTable.Database, Files: []wal.OID{keptTable.File}}}}
	f := &feed{Node: n, spooled: map[wal.LSN]*segment{}}
	err := os.MkdirAll(f.path(spoolDir), 0o700)
	start := waltest.Start
	for data := range slices.Chunk(log.Data, int(waltest.SegmentSize)) {
		f.spooled[start] = &segment{start: start, done: make(chan struct{})}
		close(f.spooled[start].done)
		err = errors.Join(err, os.WriteFile(f.file(start), data, 0o600))
		start += wal.LSN(waltest.SegmentSize)
	}
	if err != nil {
		t.Fatal(err)
	}
	return newFilter(f)
}

// finished returns a segment as the server would get it.
func finished(t *testing.T, f *filter, start wal.LSN) []byte {
	t.Helper()
	err := f.finish(t.Context(), start)
	data, readErr := os.ReadFile(f.file(start))
	if err := errors.Join(err, readErr); err != nil {
		t.Fatal(err)
	}
	return data
}

func TestEverySegmentIsWhollyFilteredWhenTheServerGetsIt(t *testing.T) {
	const size = wal.LSN(waltest.SegmentSize)
	// A record that is left out begins this many bytes before the end of the first segment.
	for _, before := range []wal.LSN{0, 8, 16, 24, 32, 200} {
		log := &waltest.Log{Version: 17}
		var want []wal.LSN
		insert := func(table wal.Relation) {
			at := log.Insert(700, table, wal.TID{Item: 1}, bytes.Repeat([]byte{1}, 300))
			if table == leftOutTable {
				want = append(want, at)
			}
		}
		for log.End() < waltest.Start+size-2000 {
			insert(keptTable)
			insert(leftOutTable)
		}
		const headers = 29
		log.Fill(int(waltest.Start+size-before-log.End())-headers, 1)
		insert(leftOutTable)
		insert(keptTable)
		log.Switch()
		insert(leftOutTable)

		// The server first looks ahead for the backup's checkpoint.
		f := spooledFilter(t, log)
		finished(t, f, waltest.Start+2*size)
		served := &waltest.Log{}
		for start := waltest.Start; start < log.End(); start += size {
			served.Data = append(served.Data, finished(t, f, start)...)
		}
		var got []wal.LSN
		err := served.Replay(waltest.Start, func(r *wal.Record) error {
			if r.Rmgr == wal.RmgrXLog && r.XID == 700 {
				got = append(got, r.LSN)
			}
			return nil
		})
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%d bytes before the end: %d records are blank, want %d: %v", before, len(got), len(want), err)
		}
	}
}

func TestTheFilterRefusesADamagedRecord(t *testing.T) {
	log := &waltest.Log{Version: 17}
	at := log.Insert(700, leftOutTable, wal.TID{Item: 1}, make([]byte, 100))
	log.Data[at-waltest.Start+80]++
	if err := spooledFilter(t, log).finish(t.Context(), waltest.Start); err == nil {
		t.Error("it gave the record a checksum that fits")
	}
}
