package agent

import (
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestOccasions(t *testing.T) {
	const segment = 16 << 20
	start := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	at := func(hours time.Duration) time.Time { return start.Add(hours * time.Hour) }
	schedule, err := ParseSchedule("@every 6h")
	if err != nil {
		t.Fatal(err)
	}
	plain := repo.Backup{ID: "a", Started: at(0), WAL: wal.Range{End: segment + 100}}
	trackable := plain
	trackable.Tracking.ServerStart = at(-1)
	later := repo.Backup{ID: "b", Started: at(5), WAL: wal.Range{End: 9*segment + 100}, Extra: true}
	asked := AfterWAL{Bytes: segment}
	byDefault := AfterWAL{Bytes: segment, IfTracked: true}

	for name, c := range map[string]struct {
		backups []repo.Backup
		after   AfterWAL
		now     time.Time
		stored  wal.LSN
		want    occasion
	}{
		"no backup":                         {nil, asked, at(0), 0, urgent},
		"a clock set back":                  {[]repo.Backup{plain}, asked, at(-2), 0, urgent},
		"padding after the switch":          {[]repo.Backup{plain}, asked, at(1), 3*segment - 1, notDue},
		"enough WAL":                        {[]repo.Backup{plain}, asked, at(1), 3 * segment, extra},
		"never":                             {[]repo.Backup{plain}, AfterWAL{}, at(1), 99 * segment, notDue},
		"by default, reading every page":    {[]repo.Backup{plain}, byDefault, at(1), 3 * segment, notDue},
		"by default, tracked":               {[]repo.Backup{trackable}, byDefault, at(1), 3 * segment, extra},
		"counted from an extra one":         {[]repo.Backup{plain, later}, asked, at(5), 10 * segment, notDue},
		"an extra one delays no other":      {[]repo.Backup{plain, later}, asked, at(6), 10 * segment, scheduled},
		"both are due":                      {[]repo.Backup{plain}, asked, at(6), 99 * segment, scheduled},
		"only an extra one is in the chain": {[]repo.Backup{later}, asked, at(6), 10 * segment, notDue},
	} {
		h := &history{segment: segment}
		for _, b := range c.backups {
			h.add(b)
		}
		o := &Options{Schedule: schedule, AfterWAL: c.after}
		if got := o.occasionAt(h, c.now, c.stored); got != c.want {
			t.Errorf("%s: occasion %d, want %d", name, got, c.want)
		}
	}
}

func TestSpread(t *testing.T) {
	const day = 24 * time.Hour
	for _, c := range []struct {
		why                         occasion
		sinceLast, sinceStart, want time.Duration
	}{
		{scheduled, day, 9 * day, day / 2},
		{extra, time.Minute, day, 30 * time.Second},
		{scheduled, 3 * day, time.Second, time.Second / 2},
		{scheduled, -time.Minute, day, 0},
		{urgent, day, day, 0},
	} {
		if got := spreadFor(c.why, c.sinceLast, c.sinceStart); got != c.want {
			t.Errorf("%+v gives %s", c, got)
		}
	}
}
