package wal

const rmgrSequence Rmgr = 15

// SequenceValue decodes the record by which a sequence reserves its next values,
// and returns the last of them.
func (r *Record) SequenceValue() (sequence Relation, value int64, ok bool) {
	if r.Rmgr != rmgrSequence {
		return Relation{}, 0, false
	}
	c := r.main()
	sequence = Relation{OID(c.u32()), OID(c.u32()), OID(c.u32())}
	c.take(tupleHeader - 1)
	c.take(int(c.u8()) - tupleHeader)
	value = int64(le.Uint64(c.take(8)))
	return sequence, value, !c.short
}
