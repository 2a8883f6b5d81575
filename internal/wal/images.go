package wal

import (
	"cmp"
	"maps"
	"slices"
)

// This file follows the pages that bypass the shared buffers. A rewrite or an
// index build logs an image of a page and then writes the page, and a checkpoint
// does not wait for that write. The next record that the process logs shows
// that the write is over.

const (
	xlogImage = 0xB0

	storageCreate   = 0x10
	storageTruncate = 0x20
)

// Fork is one of a relation's files: its data, its free space map and so on.
type Fork uint8

// MainFork has the relation's data.
const MainFork Fork = 0

// Suffix is what the fork adds to the name of the relation's file.
func (f Fork) Suffix() string {
	switch f {
	case 1:
		return "_fsm"
	case 2:
		return "_vm"
	case 3:
		return "_init"
	default:
		return ""
	}
}

// Images is a record of whole pages, all of one fork.
type Images struct {
	// Range is where the record is.
	Range
	Relation
	XID    XID      `json:"xid,omitempty"`
	Fork   Fork     `json:"fork,omitempty"`
	Blocks []uint32 `json:"blocks"`
}

// Pages returns the pages of a record that Images describes, as replay would
// leave them. They have no valid checksum.
func (r *Record) Pages() ([][]byte, error) {
	_, blocks, err := r.split(make([]block, 0, maxBlockID+1))
	if err != nil {
		return nil, err
	}
	pages := make([][]byte, len(blocks))
	for i, b := range blocks {
		pages[i], err = b.page(r.Version)
		if err != nil {
			return nil, r.malformed()
		}
		if isNew := le.Uint16(pages[i][14:]) == 0; !isNew {
			le.PutUint32(pages[i], uint32(r.End>>32))
			le.PutUint32(pages[i][4:], uint32(r.End))
		}
	}
	return pages, nil
}

// Concerns reports whether the record changes, makes or cuts a relation's files.
func (r *Record) Concerns(relation Relation) bool {
	found := false
	r.eachRelation(func(other Relation) { found = found || other == relation })
	return found
}

// eachRelation visits the relation of each page that a record refers to, or the one whose file
// it creates or truncates.
func (r *Record) eachRelation(visit func(Relation)) {
	if relation, _, ok := r.resizes(); ok {
		visit(relation)
	}
	r.eachBlock(func(relation Relation, _ Fork, _ uint32) { visit(relation) })
}

// resizes returns the relation of which a record creates or truncates a file, and the length in
// blocks that is left of it.
func (r *Record) resizes() (relation Relation, length uint32, ok bool) {
	if r.Rmgr != RmgrStorage || r.Info != storageCreate && r.Info != storageTruncate {
		return Relation{}, 0, false
	}
	c := r.main()
	if r.Info == storageTruncate {
		length = c.u32()
	}
	relation = Relation{OID(c.u32()), OID(c.u32()), OID(c.u32())}
	return relation, length, !c.short
}

// unwritten is the images that nothing has yet shown to be written, by relation.
type unwritten map[Relation]Images

// add takes the next record. A later record about the same relation, or a restart, shows that
// earlier images are written.
func (u unwritten) add(r *Record) {
	if len(u) > 0 {
		r.eachRelation(func(relation Relation) { delete(u, relation) })
	}
	if r.Restarts() {
		clear(u)
	}
	if r.Rmgr != RmgrXLog || r.Info != xlogImage {
		return
	}
	var room [maxBlockID + 1]block
	_, blocks, err := r.split(room[:0])
	if err != nil || len(blocks) == 0 {
		return
	}
	images := Images{Range: Range{r.LSN, r.End}, Relation: blocks[0].relation, XID: r.XID, Fork: Fork(blocks[0].fork)}
	for _, b := range blocks {
		images.Blocks = append(images.Blocks, b.number)
	}
	u.movedOn(r.XID)
	u[images.Relation] = images
}

// movedOn forgets the images of a transaction that has logged more, or has ended.
// An index can be built with no transaction's number, which tells nothing.
func (u unwritten) movedOn(xid XID) {
	if xid != 0 && len(u) > 0 {
		maps.DeleteFunc(u, func(_ Relation, images Images) bool { return images.XID == xid })
	}
}

func (u unwritten) sorted() []Images {
	return slices.SortedFunc(maps.Values(u), func(a, b Images) int { return cmp.Compare(a.Start, b.Start) })
}
