package monitor

import (
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func TestHealth(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	// With this interval, coverage may be 30 seconds old.
	const interval = 10 * time.Second
	ago := func(seconds time.Duration) time.Time { return now.Add(-seconds * time.Second) }
	maintenance := func(until time.Time) Archive { return Archive{Maintenance: &repo.Maintenance{Until: until}} }
	for name, test := range map[string]struct {
		snapshot Snapshot
		healthy  bool
	}{
		"covered just in time": {Snapshot{State: Live, Covered: ago(30)}, true},
		"coverage too old":     {Snapshot{State: Live, Covered: ago(31)}, false},
		"just started":         {Snapshot{State: Syncing, Started: ago(30)}, true},
		"never covered":        {Snapshot{State: Syncing, Started: ago(31)}, false},
		"not streaming":        {Snapshot{State: Starting, Covered: now}, false},
		"spare":                {Snapshot{State: Spare}, true},
		"lease lapsed":         {Snapshot{State: Live, Covered: now, Lease: &lease.Health{Lapsed: true}}, false},
		"in maintenance":       {Snapshot{State: Starting, Archive: maintenance(ago(-1))}, true},
		"after maintenance":    {Snapshot{State: Starting, Archive: maintenance(now)}, false},
		"mirror failing":       {Snapshot{State: Live, Covered: now, Mirrors: []Mirror{{State: mirror.State{Problem: "down"}}}}, true},
	} {
		test.snapshot.Time = now
		test.snapshot.Interval = interval
		if fault := test.snapshot.fault(); (fault == "") != test.healthy {
			t.Errorf("%s: the fault is %q", name, fault)
		}
	}
}
