package wal

import "testing"

func TestDecoderStartsInTheTailOfASwitch(t *testing.T) {
	w := &writer{base: LSN(testSegment) - PageSize}
	w.fill(PageSize - 24 - 8)
	w.add(RmgrXLog, 0x40, 0, nil)
	want := w.fill(40)
	got, err := decode(LSN(testSegment), w.data[PageSize:], whole)
	if err != nil || !sameRecords(got, []Record{want}) {
		t.Errorf("got %d records, %v", len(got), err)
	}
}
