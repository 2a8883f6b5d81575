package wal

import "testing"

func TestComesBefore(t *testing.T) {
	w := &writer{base: LSN(testSegment)}
	running := func(next uint32) Record { return w.add(RmgrStandby, 0x10, 0, mainData(words(0, 0, 0, next, 3, 3))) }
	// The next number is followed by its epoch.
	checkpoint := func(info uint8, next uint32) Record {
		return w.add(RmgrXLog, info, 0, mainData(make([]byte, 24), words(next, 1), make([]byte, 56)))
	}
	for _, c := range []struct {
		what   string
		record Record
		xid    XID
		want   bool
	}{
		{"a later number", running(700), 701, true},
		{"the next number", running(700), 700, true},
		{"a number in use", running(700), 699, false},
		{"a number after the wraparound", running(1<<32 - 5), 10, true},
		{"a number before the wraparound", running(10), 1<<32 - 5, false},
		{"a shutdown", checkpoint(0x00, 700), 700, true},
		{"a shutdown that it was prepared across", checkpoint(0x00, 700), 699, false},
		// It takes its number long before it is logged.
		{"an online checkpoint", checkpoint(0x10, 700), 701, false},
		{"a lock", w.add(RmgrStandby, 0x00, 0, mainData(words(1, 700, 5, 600))), 701, false},
		{"a short record", w.add(RmgrStandby, 0x10, 0, mainData(words(0, 0, 0))), 701, false},
	} {
		if got := c.record.ComesBefore(c.xid); got != c.want {
			t.Errorf("%s: got %t", c.what, got)
		}
	}
}

func TestThePartsOfACitusTransactionShareItsName(t *testing.T) {
	for gid, want := range map[GID]string{"citus_0_812_5_0": "citus_0_812_5", "citus_0_812_5_11": "citus_0_812_5", "plain": ""} {
		if got := gid.Transaction(); got != want {
			t.Errorf("%s: got %q", gid, got)
		}
	}
}
