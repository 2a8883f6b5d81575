package basebackup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file checks the tracking, in a backup that reads every page although it need not. A page
// was missed if it would have been taken over, and has a later change than the stored one. Hint
// bits change a page without that, and do not count.

// maxDoubtedPages is how many pages are fetched to tell a missed change from hint bits.
const maxDoubtedPages = 256

// MissedError means that the backup is stored and sound, and shows that going by the WAL would
// have missed changed pages. The backups that did so before it may lack them.
type MissedError struct{ pages []string }

func (e *MissedError) Error() string {
	return fmt.Sprintf("the backup is stored and has every page, but some had changed without a record in the WAL: %s; recoveries now avoid the backups that did not read them; pass --read-all until the cause is known, and report this",
		human.FirstFew(e.pages))
}

// doubtedPage is a page that would have been taken over, and differs from the stored one.
type doubtedPage struct {
	file   repo.Path
	number int
	lsn    wal.LSN
	// The stored page has this number in one of the bases' packs.
	pack, stored int
}

// doubts gathers the doubted pages whose changes are the latest.
type doubts struct {
	mu    sync.Mutex
	pages []doubtedPage
}

// add notes a page that differs from the stored one, if it lies in one of the unchanged runs.
func (d *doubts) add(file repo.Path, unchanged []run, number int, lsn wal.LSN) {
	at := sort.Search(len(unchanged), func(i int) bool { return int(unchanged[i].page+unchanged[i].count) > number })
	if at == len(unchanged) || int(unchanged[at].page) > number {
		return
	}
	r := unchanged[at]
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pages = append(d.pages, doubtedPage{file, number, lsn, int(r.pack), int(r.first) + number - int(r.page)})
	if len(d.pages) == 2*maxDoubtedPages {
		d.trim()
	}
}

func (d *doubts) trim() {
	slices.SortFunc(d.pages, func(a, b doubtedPage) int { return cmp.Compare(b.lsn, a.lsn) })
	d.pages = d.pages[:min(len(d.pages), maxDoubtedPages)]
}

// missed compares the doubted pages with the stored ones, and describes those that were missed.
func (d *doubts) missed(ctx context.Context, b *bases) ([]string, error) {
	d.trim()
	var missed []string
	for _, p := range d.pages {
		var stored []byte
		index, err := b.index(ctx, p.pack)
		if err == nil {
			stored, err = index.AppendPages(ctx, nil, p.stored, 1)
		}
		switch {
		case errors.Is(err, repo.ErrDamaged):
		case err != nil:
			return nil, err
		case len(stored) == repo.PageSize && pageLSN(stored) < p.lsn:
			missed = append(missed, fmt.Sprintf("block %d of %s", p.number, p.file))
		}
	}
	return missed, nil
}
