package lazyfs

import "testing"

func TestTheOldestOfAScanIsForgotten(t *testing.T) {
	t.Parallel()
	var trail scanTrail
	var forgotten int64
	for offset := int64(0); offset < 3*scanCache; offset += readAheadBytes {
		for _, old := range trail.add(span{offset: offset, length: readAheadBytes}) {
			if old.offset != forgotten {
				t.Fatalf("%d is forgotten before %d", old.offset, forgotten)
			}
			forgotten += old.length
		}
		if kept := offset + readAheadBytes - forgotten; kept > scanCache || forgotten > 0 && kept < scanCache/2 {
			t.Fatalf("%d bytes are kept", kept)
		}
	}
}
