package archive

import (
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func TestAnIdleJournalGathersNoVersions(t *testing.T) {
	memory := &storetest.Memory{Versioned: true}
	system := newSystem(t, memory)
	j := &journal{shipper: &Shipper{Generation: 1, Interval: time.Minute, Changed: func() {}}, system: system, stored: testSegment}
	j.startPart(1, testSegment)
	at := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	for range 24 * 60 {
		at = at.Add(time.Minute)
		j.addMark(repo.Mark{Time: at, LSN: testSegment})
		ok(t, j.publish(t.Context(), false))
	}
	for key, writes := range memory.Writes() {
		if writes > repo.MaxRewrites {
			t.Errorf("%s has %d versions", key, writes)
		}
	}
	parts, err := system.JournalParts(t.Context())
	ok(t, err)
	part, err := system.JournalPart(parts[len(parts)-1]).Need(t.Context())
	ok(t, err)
	if mark, _ := part.LastMark(); len(parts) != 3 || !mark.Time.Equal(at) {
		t.Errorf("%d parts cover the node up to %s", len(parts), mark.Time)
	}
}
