package agent

import (
	"context"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/mirror"
)

// lastMirroring is how long a stopping agent spends on its mirrors.
const lastMirroring = 5 * time.Second

// newKeepers returns a keeper for each mirror.
func (t *term) newKeepers() (keepers []*mirror.Keeper) {
	for _, s := range t.Mirrors {
		keepers = append(keepers, &mirror.Keeper{Node: t.node, Store: s, Interval: t.ShipInterval, Log: t.Log, Expire: t.expire, Changed: t.report})
	}
	return keepers
}

// finishMirrors gives the mirrors what has just been stored, as far as ctx allows.
func (a *agent) finishMirrors(ctx context.Context) {
	var wg sync.WaitGroup
	for _, s := range a.Mirrors {
		wg.Go(func() {
			if err := (&mirror.Keeper{Node: a.node, Store: s}).Finish(ctx); err != nil {
				a.Log.Warn("a mirror is behind; the next agent or backup brings it up to date", "mirror", s.String(), "error", err)
			}
		})
	}
	wg.Wait()
}
