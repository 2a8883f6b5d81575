package wal

import "hash/crc32"

// This file takes records out of a log, for a replay that has only some of the relations.

const (
	xlogNoOp = 0x20

	infoOffset = 16
	rmgrOffset = 17
	// blankedBytes is a record's header, and the header of main data with a long length.
	blankedBytes = recordHeader + 5
)

// ConcernsOnly reports whether the record changes, makes or cuts the files of some
// relations, and all of those pass a test.
func (r *Record) ConcernsOnly(test func(Relation) bool) bool {
	some := false
	all := true
	r.eachRelation(func(relation Relation) {
		some = true
		all = all && test(relation)
	})
	return some && all && len(r.raw) >= blankedBytes
}

// Blank appends the edits that turn a record into one which replay passes over. It keeps its
// length and its transaction, and what it held becomes data that nothing reads.
func (r *Record) Blank(edits []Edit, segment Size) []Edit {
	var head [blankedBytes]byte
	copy(head[:], r.raw)
	head[infoOffset] = xlogNoOp
	head[rmgrOffset] = byte(RmgrXLog)
	head[recordHeader] = idDataLong
	le.PutUint32(head[recordHeader+1:], uint32(len(r.raw)-blankedBytes))
	sum := crc32.Checksum(head[recordHeader:], castagnoli)
	sum = crc32.Update(sum, castagnoli, r.raw[blankedBytes:])
	le.PutUint32(head[crcOffset:], crc32.Update(sum, castagnoli, head[:crcOffset]))
	return r.appendEdits(edits, head[:], segment)
}

// appendEdits appends the edits that make the record begin with other bytes.
func (r *Record) appendEdits(edits []Edit, head []byte, segment Size) []Edit {
	at := r.LSN
	for i, b := range head {
		if at%PageSize == 0 {
			at += LSN(pageHeaderSize(at, segment))
		}
		if b != r.raw[i] {
			edits = append(edits, Edit{at, b})
		}
		at++
	}
	return edits
}
