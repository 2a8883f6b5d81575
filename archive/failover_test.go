package archive

import "testing"

func TestFetchSeesWALLostBeforeAFailover(t *testing.T) {
	a := newArchive(t)
	// Timeline 2 went on to segment 6, but its primary died before shipping that.
	ok(t, a.system.PutHistory(t.Context(), 3, []byte(historyText+"2\t0/600100\tpromoted\n")))
	a.fails("000000020000000000000003", "stored only in part")
	a.fails("000000020000000000000004", "never shipped")
}
