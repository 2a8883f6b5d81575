package failover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// codeStarting is a server's answer while it starts up or shuts down.
const codeStarting = "57P03"

// configured returns where to look for the primary: at --primary, or else where the standby
// streams from, or else at the standby's own connection string.
func (w *watcher) configured() []pg.Host {
	return cmp.Or(w.Primary, w.standby.upstream, w.Standby).Hosts()
}

// checkPrimary returns nil if the node's primary answers. Any answer of a running primary counts,
// even a refusal to connect.
func (w *watcher) checkPrimary(ctx context.Context) error {
	hosts := w.configured()
	// The last primary that answered is tried first. It is known even while the repository is down.
	if w.seen != nil && !slices.Contains(hosts, w.seen.Host) {
		hosts = append([]pg.Host{w.seen.Host}, hosts...)
	}
	err := w.checkHosts(ctx, hosts)
	// Another watcher may have moved the primary. The repository is asked only after a failure, since
	// that costs a listing.
	if err != nil {
		if host, ok := w.promoted(ctx); ok && !slices.Contains(hosts, host) && w.checkHosts(ctx, []pg.Host{host}) == nil {
			return nil
		}
	}
	return err
}

// checkHosts returns nil as soon as one of the hosts answers as the primary, and remembers that
// one.
func (w *watcher) checkHosts(ctx context.Context, hosts []pg.Host) (failures error) {
	for _, host := range hosts {
		ctx, cancel := context.WithTimeout(ctx, min(max(w.Every, 2*time.Second), 10*time.Second))
		conn, err := host.Replicate(ctx)
		cancel()
		switch {
		case err == nil:
			// A primary that has been replaced may be up again, on its old timeline.
			conn.Close()
			if !conn.Standby && conn.System == w.system.ID && conn.Timeline >= w.timeline {
				if conn.Timeline > w.timeline {
					w.Log.Info("the node has a new primary", "at", host.String(), "timeline", conn.Timeline)
				}
				w.seen = conn
				w.timeline = conn.Timeline
				return nil
			}
			err = fmt.Errorf("the server at %s is not this node's primary", host)
		case errors.Is(err, pg.ErrRefused), pg.Code(err) != "" && pg.Code(err) != codeStarting:
			return nil
		}
		failures = errors.Join(failures, err)
	}
	return failures
}

// promoted returns where another watcher has last put the primary, if that can be learnt.
func (w *watcher) promoted(ctx context.Context) (pg.Host, bool) {
	ctx, cancel := context.WithTimeout(ctx, max(w.Every, 2*time.Second))
	defer cancel()
	names, _ := w.system.Failovers().Names(ctx)
	for _, name := range slices.Backward(names) {
		if f, _, err := w.system.Failovers().Record(name).Get(ctx); err == nil && f.Committed() {
			return w.configured()[0].At(f.Host, uint16(f.Port)), f.Standby != w.standby.identity
		}
	}
	return pg.Host{}, false
}

// primaryOf returns the server to fence: the one that was seen writing a timeline,
// or that a failover put on it, or else the first that is configured.
func (w *watcher) primaryOf(ctx context.Context, t wal.Timeline) (pg.Host, error) {
	if w.seen != nil && w.seen.Timeline == t {
		return w.seen.Host, nil
	}
	host := w.configured()[0]
	history, err := w.system.History(ctx, t)
	if err != nil || len(history) < 2 || history[len(history)-1].Origin != nil {
		return host, err
	}
	f, _, err := w.system.Failover(history[len(history)-2].Timeline).Get(ctx)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return host, nil
	case err == nil && f.Committed() && f.Standby != w.standby.identity:
		return host.At(f.Host, uint16(f.Port)), nil
	}
	return host, err
}
