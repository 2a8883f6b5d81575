package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/monitor"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// term is an agent's time as the holder of the lease.
type term struct {
	*agent
	lease   *lease.Lease
	shipper *archive.Shipper
	keepers []*mirror.Keeper
	changed chan struct{}

	mu           sync.Mutex
	shipFailure  string
	backupFailed string
	protected    bool      // the WAL being shipped follows on from a backup
	covered      time.Time // when the keepers were last woken
}

// ship keeps the shipper running.
func (t *term) ship(ctx context.Context) error {
	pause, streamed := newBackoff(), time.Now()
	for session := 0; ; {
		err := t.shipper.Run(ctx)
		if ctx.Err() != nil {
			if err != nil {
				t.Log.Warn("stopped without shipping everything", "error", err)
			}
			return nil
		}
		if p := t.shipper.Progress(); p.Session != session {
			session, streamed, pause = p.Session, time.Now(), newBackoff()
		}
		t.failures[monitor.Ship].Add(1)
		t.set(func() { t.shipFailure = err.Error() })
		if t.fatal(err) {
			return err
		}
		if time.Since(streamed) > t.Lease.TTL || errors.Is(err, archive.ErrStalled) {
			return fmt.Errorf("making way for any agent that can stream: %w", err)
		}
		pause.log(t.Log, "WAL shipping is interrupted; trying again", err)
		pause.wait(ctx)
	}
}

func (t *term) set(change func()) {
	t.mu.Lock()
	change()
	t.mu.Unlock()
	t.report()
}

// report publishes the agent's state in its lease.
func (t *term) report() {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.shipper.Progress()
	state, problem := repo.Live, cmp.Or(t.backupFailed, p.Warning)
	switch {
	case !p.Streaming:
		state, problem = repo.Starting, t.shipFailure
	case p.Behind || !t.protected:
		state = repo.Syncing
	}
	for _, k := range t.keepers {
		if problem = cmp.Or(problem, k.State().Problem); !p.Covered.Equal(t.covered) {
			k.Wake()
		}
	}
	if t.covered = p.Covered; p.Streaming {
		t.shipFailure = ""
		t.worked.Store(true)
	}
	t.lease.Report(state, problem, p.Streaming && p.Stalled, p.Journal)
	select {
	case t.changed <- struct{}{}:
	default:
	}
}
