package retention

import (
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// widestGap is the longest time between two backups that thinning may leave. It is a day, with
// room for a change of the clocks and for a backup that takes longer than the last.
const widestGap = 26 * time.Hour

// thinned returns a chain's backups, oldest first, without the extra ones that are no longer
// worth their space. One goes once the gap that it leaves is shorter than the time since that
// gap ended. So replay to a moment never covers much more time than has passed since, and the
// number of extra backups grows only with the logarithm of how many a day are taken.
//
// The first and the last always stay, so no moment is lost.
func thinned(backups []repo.Backup, now time.Time, isSound func(repo.Backup) bool) []repo.Backup {
	kept := slices.Clone(backups)
	for i := len(kept) - 2; i > 0; i-- {
		older := kept[i-1]
		newer := kept[i+1]
		gap := newer.Finished.Sub(older.Finished)
		if kept[i].Extra && isSound(older) && gap <= min(now.Sub(newer.Finished), widestGap) {
			kept = slices.Delete(kept, i, i+1)
		}
	}
	return kept
}
