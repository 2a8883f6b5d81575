package retention

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// For ten days an extra backup is taken every few minutes, and thinning runs now and then.
func TestThinningKeepsFewBackupsAndShortReplay(t *testing.T) {
	const day = 24 * time.Hour
	const step = 5 * time.Minute
	sound := func(repo.Backup) bool { return true }
	for _, schedule := range []time.Duration{day, 7 * day, 100 * day} {
		random := rand.New(rand.NewPCG(uint64(schedule), 0))
		start := time.Unix(0, 0)
		var backups []repo.Backup
		scheduled := 0
		for elapsed := time.Duration(0); elapsed < 10*day; elapsed += step {
			now := start.Add(elapsed)
			newest := repo.Backup{Finished: now, Extra: elapsed%schedule != 0}
			if !newest.Extra {
				scheduled++
			}
			backups = append(backups, newest)
			if random.IntN(3) > 0 {
				continue
			}
			backups = thinned(backups, now, sound)

			extras := len(slices.DeleteFunc(slices.Clone(backups), func(b repo.Backup) bool { return !b.Extra }))
			if len(backups)-extras != scheduled || backups[len(backups)-1] != newest {
				t.Fatalf("every %s, after %s: a backup that must stay is gone", schedule, elapsed)
			}
			// With a daily schedule, the older days need no extra backup. Otherwise each needs one or two.
			most := 18
			if schedule > day {
				most += 2 * int(elapsed/day)
			}
			if extras > most {
				t.Fatalf("every %s, after %s: %d extra backups", schedule, elapsed, extras)
			}
			for i, b := range backups[1:] {
				if gap := b.Finished.Sub(backups[i].Finished); gap > widestGap || gap > max(step, now.Sub(b.Finished)) {
					t.Fatalf("every %s, after %s: a gap of %s ended %s ago", schedule, elapsed, gap, now.Sub(b.Finished))
				}
			}
		}
	}
}

func TestThinningLeavesNoMomentToAnUnsoundBackup(t *testing.T) {
	at := func(minutes int64) time.Time { return time.Unix(60*minutes, 0) }
	backups := []repo.Backup{{Finished: at(0), Corrupt: 1}, {Finished: at(1), Extra: true}, {Finished: at(2), Extra: true}, {Finished: at(3)}}
	got := thinned(backups, at(1000), func(b repo.Backup) bool { return b.Corrupt == 0 })
	if want := slices.Delete(slices.Clone(backups), 2, 3); !slices.Equal(got, want) {
		t.Errorf("thinning left %+v", got)
	}
}
