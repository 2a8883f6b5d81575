package wal_test

import (
	"encoding/json"
	"maps"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

// Changes that are gathered in several lists, stored and merged say of each block what a plain set does.
func TestChangesAgreeWithASet(t *testing.T) {
	const blocks = 1200
	type place struct {
		wal.Relation
		block uint32
	}
	relations := []wal.Relation{{Tablespace: 1663, Database: 5, File: 100}, {Tablespace: 1663, Database: 5, File: 101}, {Tablespace: 7, Database: 6, File: 100}}
	rapid.Check(t, func(t *rapid.T) {
		log := &waltest.Log{Version: 15}
		changed := map[place]bool{}
		changeFrom := func(r wal.Relation, first uint32) {
			for block := first; block < blocks; block++ {
				changed[place{r, block}] = true
			}
		}
		for range rapid.IntRange(1, 40).Draw(t, "records") {
			r := rapid.SampledFrom(relations).Draw(t, "relation")
			block := rapid.Uint32Range(0, blocks-1).Draw(t, "block")
			file := waltest.Words(r.Tablespace, r.Database, r.File)
			switch rapid.IntRange(0, 40).Draw(t, "kind") {
			case 11:
				log.Add(wal.RmgrStorage, 0x10, 1, waltest.Main(file, waltest.Words(0)))
				changeFrom(r, 0)
			case 12, 13:
				log.Add(wal.RmgrStorage, 0x20, 1, waltest.Main(waltest.Words(block), file, waltest.Words(7)))
				changeFrom(r, block)
			case 14:
				log.Add(wal.RmgrDatabase, 0x00, 1, waltest.Main(waltest.Words(6, 7, 1, 1663)))
				changeFrom(relations[2], 0)
			default:
				other := rapid.Uint32Range(0, blocks-1).Draw(t, "other block")
				log.Update(1, r, wal.TID{Block: block}, wal.TID{Block: other}, nil, []byte("row"))
				changed[place{r, block}] = true
				changed[place{r, other}] = true
			}
		}

		all := wal.NewChanges(waltest.Start)
		open := wal.NewChanges(waltest.Start)
		closeList := func() error {
			var stored wal.ChangeList
			text, _ := json.Marshal(open.List())
			if err := json.Unmarshal(text, &stored); err != nil || stored.Len() == 0 {
				return err
			}
			open = wal.NewChanges(open.End)
			return all.Merge(stored)
		}
		err := log.Replay(waltest.Start, func(r *wal.Record) error {
			if rapid.IntRange(0, 5).Draw(t, "cut") == 0 {
				if err := closeList(); err != nil {
					return err
				}
			}
			return open.Add(r)
		})
		if err != nil || closeList() != nil || all.End != log.End() {
			t.Fatalf("the changes end at %s, and the log at %s: %v", all.End, log.End(), err)
		}

		within := wal.BlockRun{First: rapid.Uint32Range(0, 600).Draw(t, "first"), End: rapid.Uint32Range(500, blocks).Draw(t, "end")}
		for _, r := range relations {
			touched := slices.ContainsFunc(slices.Collect(maps.Keys(changed)), func(p place) bool { return p.Relation == r })
			if all.Touches(r) != touched {
				t.Fatalf("%v: touched should be %v", r, touched)
			}
			runs := all.Unchanged(r, within)
			for block := range uint32(blocks) {
				got := slices.ContainsFunc(runs, func(run wal.BlockRun) bool { return run.First <= block && block < run.End })
				if want := !changed[place{r, block}] && within.First <= block && block < within.End; got != want {
					t.Fatalf("block %d of %v: unchanged is %v in %v", block, r, got, runs)
				}
			}
		}
	})
}

func TestChangesRefuseAListAfterAHole(t *testing.T) {
	c := wal.NewChanges(1000)
	for _, r := range []wal.Range{{Start: 1008, End: 2000}, {Start: 500, End: 1000}} {
		if err := c.Merge(wal.ChangeList{Range: r}); err == nil || c.End != 1000 {
			t.Errorf("the list of %s was taken", r)
		}
	}
}

func FuzzChangeList(f *testing.F) {
	f.Add([]byte{0, 0, 5, 0x80, 0x04})
	f.Add([]byte{0xFE, 0xFF, 0xFF, 0xFF, 0x0F, 0, 0})
	f.Fuzz(func(t *testing.T, gaps []byte) {
		list := wal.ChangeList{Range: wal.Range{End: 8}, Pages: []wal.ChangedPages{{Gaps: gaps}}}
		first := wal.NewChanges(0)
		if first.Merge(list) != nil {
			return
		}
		second := wal.NewChanges(0)
		if err := second.Merge(first.List()); err != nil {
			t.Fatal(err)
		}
		for _, within := range []wal.BlockRun{{End: 1 << 14}, {First: math.MaxUint32 - 1000, End: math.MaxUint32}} {
			if a, b := first.Unchanged(wal.Relation{}, within), second.Unchanged(wal.Relation{}, within); !slices.Equal(a, b) {
				t.Fatalf("%v became %v", a, b)
			}
		}
	})
}

// After a crash in the middle of a record, the server writes one that says where that began.
func TestTheRecordAfterOneCutShortFollowsOn(t *testing.T) {
	log := &waltest.Log{Version: 15}
	cut := log.Fill(100, 1)
	overwrite := log.Add(wal.RmgrXLog, 0xD0, 0, waltest.Main(waltest.Words(int(cut), int(cut>>32), 0, 0)))
	err := log.Replay(waltest.Start, func(r *wal.Record) error {
		if r.LSN == overwrite && (!r.StartsAt(cut, waltest.SegmentSize) || r.StartsAt(cut+8, waltest.SegmentSize)) {
			t.Error("it does not stand for the record that was cut short, and that alone")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
