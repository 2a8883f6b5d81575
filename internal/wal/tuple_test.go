package wal

import (
	"slices"
	"testing"
)

func TestOnlyTheDeleteOfASpeculativeInsertRetracts(t *testing.T) {
	const allVisibleCleared, isSuper, partitionMove = 1 << 0, 1 << 3, 1 << 4
	for _, c := range []struct {
		lockBits, flags byte
		want            bool
	}{
		{0, 0, false},
		{0, isSuper, true},
		{0, isSuper | allVisibleCleared, true},
		{0, partitionMove, false},
		{0xFF, 0, false},
	} {
		w := &writer{base: LSN(testSegment)}
		main := mainData(words(9), []byte{3, 0, c.lockBits, c.flags})
		r := w.add(RmgrHeap, heapDelete, 9, slices.Concat([]byte{0, 0, 0, 0}, words(1663, 5, 20000, 7), main))
		change, ok, err := r.RowChange()
		if err != nil || !ok || change.Old != (TID{7, 3}) || change.New != (TID{}) || change.Retracts != c.want {
			t.Errorf("%+v: got %+v, %t, %v", c, change, ok, err)
		}
	}
}
