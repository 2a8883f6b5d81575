package lease

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// renewalsPerKey is how many regular renewals go to one key in a versioned bucket.
// The rest of repo.MaxRewrites is for changes of state.
const renewalsPerKey = 200

// Health is how the renewals of a lease are going.
type Health struct {
	Renewed time.Time // when the last one that succeeded began, on this host's clock
	Lapsed  bool      // another process may take the lease
}

// Health returns how the renewals are going.
func (l *Lease) Health() Health {
	l.mu.Lock()
	defer l.mu.Unlock()
	return Health{Renewed: l.renewed, Lapsed: time.Since(l.renewed) > l.options.TTL}
}

// Keep renews the lease until ctx ends, or returns ErrLost. A store that is
// down loses nothing: no one else can take the lease then either.
func (l *Lease) Keep(ctx context.Context) error {
	ticker := time.NewTicker(l.options.Renew)
	defer ticker.Stop()
	for failures := 0; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		case <-l.changed:
		}
		began := time.Now()
		slow := time.AfterFunc(l.options.TTL, func() {
			l.options.Log.Warn("the node's lease has lapsed, since the store has not taken its renewal; still trying")
		})
		err := l.renew(ctx)
		slow.Stop()
		switch {
		case errors.Is(err, ErrLost):
			return err
		case err == nil:
			ticker.Reset(max(l.options.Renew-time.Since(began), time.Millisecond))
			l.noteRenewed(began, failures)
			failures = 0
		case ctx.Err() == nil:
			// Several more tries fit in before the lease lapses.
			ticker.Reset(min(l.options.Renew, l.options.TTL/10))
			failures++
			l.noteFailure(err, failures)
		}
	}
}

func (l *Lease) noteRenewed(began time.Time, failures int) {
	if failures > 0 {
		l.options.Log.Info("the node's lease is renewed again", "failures", failures)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.renewed = began
}

func (l *Lease) noteFailure(err error, failures int) {
	// Only the 1st, 2nd, 4th, 8th and so on are logged, so that an outage does not flood the
	// log.
	if failures&(failures-1) == 0 {
		l.options.Log.Warn("cannot renew the node's lease; once it has lapsed, another agent or a watcher may take over", "failures", failures, "error", err)
	}
	if l.options.Failed != nil {
		l.options.Failed()
	}
}

// Release frees the lease for the next holder. Keep must have returned.
func (l *Lease) Release(ctx context.Context) error {
	value := l.Value()
	value.State = repo.Offline
	value.Expires = l.node.Repo.Clock().Now()
	err := l.write(ctx, value)
	if l.rewrites > 0 && (err == nil || errors.Is(err, ErrLost)) {
		// A failure is ignored, since nothing reads the renewal any more.
		_ = l.node.LeaseRenewal(value.Token, l.renewalIndex).Delete(ctx)
	}
	return err
}

// renew extends the lease by its TTL. In a versioned bucket it writes a renewal under another
// key, so that the lease's own key does not gather versions.
func (l *Lease) renew(ctx context.Context) error {
	value := l.Value()
	value.Expires = l.node.Repo.Clock().Now().Add(l.options.TTL)
	if !l.node.Repo.KeepsVersions() {
		return l.write(ctx, value)
	}
	if err := l.writeRenewal(ctx, value); err != nil {
		return err
	}
	// That write had no condition, so only a read shows whether the lease is still this
	// holder's.
	current, version, err := l.node.Lease().Get(ctx)
	if err := checkOwnership(value, current, err); err != nil {
		return err
	}
	l.version = version
	if err == nil && current.Renewals != nil {
		return nil
	}
	return l.write(ctx, anchor(value, l.options))
}

// anchor returns the lease's own record for a term in which it is renewed under other keys.
// See repo.Renewals for why that record is live and lasts a century.
func anchor(value repo.Lease, o Options) repo.Lease {
	value.Renewals = &repo.Renewals{Period: renewalsPerKey * o.Renew, Expires: value.Expires}
	value.State = repo.Live
	value.Expires = value.Since.AddDate(100, 0, 0)
	return value
}

// writeRenewal writes the lease to its current renewal key. It moves on to the next key when
// the period is over, or when this one has been written too often.
func (l *Lease) writeRenewal(ctx context.Context, value repo.Lease) error {
	index := max(l.renewalIndex, anchor(value, l.options).RenewalIndex(l.node.Repo.Clock().Now()))
	if index == l.renewalIndex && l.rewrites >= repo.MaxRewrites {
		index++
	}
	if err := l.node.LeaseRenewal(value.Token, index).Set(ctx, value); err != nil {
		return err
	}
	if index != l.renewalIndex {
		// If this fails, the old key stays until a later holder takes over and sweeps it.
		_ = l.node.LeaseRenewal(value.Token, l.renewalIndex).Delete(ctx)
		l.renewalIndex = index
		l.rewrites = 0
	}
	l.rewrites++
	return nil
}

// sweepRenewals deletes what earlier holders have left, as far as it can.
func (l *Lease) sweepRenewals(ctx context.Context) {
	names, _ := l.node.LeaseRenewals().Names(ctx)
	for _, name := range names {
		if !strings.HasPrefix(name, l.value.Token) {
			_ = l.node.LeaseRenewals().Record(name).Delete(ctx)
		}
	}
}

// write replaces the lease's own record.
func (l *Lease) write(ctx context.Context, value repo.Lease) error {
	version, err := l.node.Lease().Renew(ctx, value, l.version, func(current repo.Lease, err error) error { return checkOwnership(value, current, err) })
	if err == nil {
		l.version = version
	}
	return err
}

// checkOwnership returns nil if a holder may write over what it has read of its lease: its own
// record, a damaged one or none.
func checkOwnership(own, current repo.Lease, err error) error {
	switch {
	case errors.Is(err, store.ErrNotFound), errors.Is(err, repo.ErrDamaged):
		return nil
	case err == nil && current.Token != own.Token:
		return fmt.Errorf("%w (%s, pid %d)", ErrLost, current.Holder.Host, current.Holder.PID)
	}
	return err
}
