package wal

import "testing"

func TestEmpties(t *testing.T) {
	for name, c := range map[string]struct {
		blocks, forks uint32
		want          bool
	}{
		"every fork":         {0, 7, true},
		"some pages stay":    {3, 7, false},
		"the visibility map": {0, 2, false},
	} {
		w := &writer{base: PageSize}
		r := w.add(RmgrStorage, 0x20, 7, mainData(words(c.blocks, 1663, 5, 16384, c.forks)))
		if file, got := r.Empties(); got != c.want || got && file != (Relation{1663, 5, 16384}) {
			t.Errorf("%s: got %v, %t", name, file, got)
		}
	}
}
