package wal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"math"
	"math/bits"
	"slices"
)

// This file keeps which data pages a range of the log has changed, so that a backup can read
// those alone. Only a relation's main fork is followed page by page, since the records do not
// name the pages of its maps that they change.

// groupPages is how many consecutive pages share one bitmap.
const groupPages = 512

// groupKey names the bitmap of a relation that begins at block number*groupPages.
type groupKey struct {
	Relation
	number uint32
}

type pageGroup [groupPages / 64]uint64

// Changes are the pages that the records which begin in a range may have changed.
type Changes struct {
	Range

	groups map[groupKey]*pageGroup
	// cuts has the block from which on each created or truncated relation is new. A file that
	// grows again gets pages of zeros, which no record names.
	cuts map[Relation]uint32
	// databases are those whose directories were made, copied or removed.
	databases map[OID]bool
	// touched has each relation of which any fork has a changed page.
	touched map[Relation]bool

	// last caches the bitmap of lastKey, since changes come in runs.
	last    *pageGroup
	lastKey groupKey
}

// NewChanges starts an empty range at a record boundary.
func NewChanges(start LSN) *Changes {
	return &Changes{
		Range:     Range{start, start},
		groups:    map[groupKey]*pageGroup{},
		cuts:      map[Relation]uint32{},
		databases: map[OID]bool{},
		touched:   map[Relation]bool{},
	}
}

// Weight is the number of entries in memory, each of which takes about a hundred bytes.
func (c *Changes) Weight() int {
	return len(c.groups) + len(c.touched) + len(c.cuts) + len(c.databases)
}

// Add takes the next record.
func (c *Changes) Add(r *Record) error {
	if r.Rmgr == RmgrDatabase {
		database, err := r.firstOID()
		if err != nil {
			return err
		}
		c.databases[database] = true
	}
	if relation, length, ok := r.resizes(); ok {
		c.cut(relation, length)
	} else if r.Rmgr == RmgrStorage {
		return r.malformed()
	}
	whole := r.eachBlock(func(relation Relation, fork Fork, number uint32) {
		if fork == MainFork {
			c.mark(relation, number)
		} else {
			c.touched[relation] = true
		}
	})
	if !whole {
		return r.malformed()
	}
	c.End = r.End
	return nil
}

func (c *Changes) mark(relation Relation, block uint32) {
	key := groupKey{relation, block / groupPages}
	if c.last == nil || key != c.lastKey {
		c.lastKey = key
		c.last = c.groups[key]
		if c.last == nil {
			c.last = new(pageGroup)
			c.groups[key] = c.last
			c.touched[relation] = true
		}
	}
	c.last[block%groupPages/64] |= 1 << (block % 64)
}

func (c *Changes) cut(relation Relation, length uint32) {
	if earlier, ok := c.cuts[relation]; !ok || length < earlier {
		c.cuts[relation] = length
	}
}

// blocks yields the marked blocks of one bitmap, in order.
func (c *Changes) blocks(key groupKey) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		group := c.groups[key]
		if group == nil {
			return
		}
		for i, word := range group {
			for ; word != 0; word &= word - 1 {
				if !yield(key.number*groupPages + uint32(i*64+bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// Touches reports whether any record is about a relation. Its visibility map changes only with such a record.
func (c *Changes) Touches(relation Relation) bool {
	_, cut := c.cuts[relation]
	return cut || c.touched[relation] || c.databases[relation.Database]
}

// BlockRun is the blocks of a relation from First up to, but not including, End.
type BlockRun struct{ First, End uint32 }

// Unchanged returns the runs of a relation's blocks, within one run, that the range has left
// as they were.
func (c *Changes) Unchanged(relation Relation, within BlockRun) []BlockRun {
	if length, ok := c.cuts[relation]; ok {
		within.End = min(within.End, length)
	}
	if c.databases[relation.Database] || within.End <= within.First {
		return nil
	}
	var runs []BlockRun
	next := within.First
	for number := within.First / groupPages; number <= (within.End-1)/groupPages; number++ {
		for block := range c.blocks(groupKey{relation, number}) {
			if block < within.First || block >= within.End {
				continue
			}
			if block > next {
				runs = append(runs, BlockRun{next, block})
			}
			next = block + 1
		}
	}
	if next < within.End {
		runs = append(runs, BlockRun{next, within.End})
	}
	return runs
}

// ChangeList is Changes as they are stored.
type ChangeList struct {
	Range
	Databases []OID          `json:"databases,omitempty"`
	Cuts      []Cut          `json:"cuts,omitempty"`
	Pages     []ChangedPages `json:"pages,omitempty"`
}

// Cut says that a relation was created, or truncated to a length in blocks.
type Cut struct {
	Relation
	Length uint32 `json:"length"`
}

// ChangedPages are the changed blocks of one relation's main fork. There are none if only another fork changed.
type ChangedPages struct {
	Relation
	// Gaps has a varint for each block: how many blocks before it are passed over.
	Gaps []byte `json:"gaps"`
}

func compareRelations(a, b Relation) int {
	return cmp.Or(cmp.Compare(a.Tablespace, b.Tablespace), cmp.Compare(a.Database, b.Database), cmp.Compare(a.File, b.File))
}

// List returns the changes in the form in which they are stored.
func (c *Changes) List() ChangeList {
	list := ChangeList{Range: c.Range, Databases: slices.Sorted(maps.Keys(c.databases))}
	for _, relation := range slices.SortedFunc(maps.Keys(c.cuts), compareRelations) {
		list.Cuts = append(list.Cuts, Cut{relation, c.cuts[relation]})
	}
	keys := slices.SortedFunc(maps.Keys(c.groups), func(a, b groupKey) int {
		return cmp.Or(compareRelations(a.Relation, b.Relation), cmp.Compare(a.number, b.number))
	})
	for _, relation := range slices.SortedFunc(maps.Keys(c.touched), compareRelations) {
		pages := ChangedPages{Relation: relation}
		var next uint32
		for ; len(keys) > 0 && keys[0].Relation == relation; keys = keys[1:] {
			for block := range c.blocks(keys[0]) {
				pages.Gaps = binary.AppendUvarint(pages.Gaps, uint64(block-next))
				next = block + 1
			}
		}
		list.Pages = append(list.Pages, pages)
	}
	return list
}

// Merge adds a list that has the record at which the changes end. The list may begin earlier,
// since it does no harm to count a page as changed. After an error the range is as it was.
func (c *Changes) Merge(list ChangeList) error {
	if !list.Contains(c.End) {
		return errors.New("the list of changes does not follow on from the others")
	}
	for _, database := range list.Databases {
		c.databases[database] = true
	}
	for _, cut := range list.Cuts {
		c.cut(cut.Relation, cut.Length)
	}
	for _, pages := range list.Pages {
		c.touched[pages.Relation] = true
		var next uint64
		for rest := pages.Gaps; len(rest) > 0; {
			gap, size := binary.Uvarint(rest)
			if size <= 0 || gap > math.MaxUint32 || next+gap > math.MaxUint32 {
				return errors.New("the list of changes has an impossible block")
			}
			c.mark(pages.Relation, uint32(next+gap))
			next += gap + 1
			rest = rest[size:]
		}
	}
	c.End = list.End
	return nil
}

// StartsAt reports whether the record is the first from a position on. Only a page's header may come
// before it, or the beginning of a record that a crash cut short.
func (r *Record) StartsAt(at LSN, segment Size) bool {
	isFirst := func(start LSN) bool {
		return start == at || at%PageSize == 0 && start == at+LSN(pageHeaderSize(at, segment))
	}
	if r.Rmgr == RmgrXLog && r.Info == xlogOverwrite && !isFirst(r.LSN) {
		c := r.main()
		return isFirst(LSN(le.Uint64(c.take(8))))
	}
	return isFirst(r.LSN)
}
