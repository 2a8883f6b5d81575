package mirror

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// members copies the records that say which nodes the formation has. A mirror that has the
// archives of only some nodes then does not pass for the whole formation.
func (p *pass) members(ctx context.Context, f repo.Formation) error {
	names, err := f.Nodes(ctx)
	for _, name := range names {
		from := f.Node(name)
		if err := copyRetirement(ctx, from, p.to.Formation(f.Name).Node(name)); err != nil {
			return err
		}
		if err := copyPolicy(ctx, from, p.to.Formation(f.Name).Node(name)); err != nil {
			return err
		}
		if err := p.copyRecords(ctx, from.Directory()); err != nil {
			return err
		}
	}
	return err
}

// node copies a node's archive, its current system first.
func (p *pass) node(ctx context.Context, from repo.Node) error {
	to := p.to.Formation(from.Formation.Name).Node(from.Name)
	ids, err := from.Systems(ctx)
	if err != nil {
		return err
	}
	head, err := catalog.ReadHead(ctx, from)
	if err != nil {
		return err
	}
	if err := errors.Join(p.copyFolders(ctx, from.Directory()), copyLease(ctx, to, head)); err != nil {
		return err
	}
	if at := slices.Index(ids, head.System); at > 0 {
		ids[0], ids[at] = ids[at], ids[0]
	}
	for _, id := range ids {
		s := &system{pass: p, from: from.System(id), to: to.System(id)}
		p.following = cmp.Or(p.following, s)
		if err := s.fill(ctx); err != nil {
			return err
		}
	}
	return nil
}

// copyLease gives the mirror a lease that no one holds, unless it has a sound one or there is
// no journal yet. The node then looks like any whose agent has stopped.
func copyLease(ctx context.Context, to repo.Node, head catalog.Head) error {
	_, version, err := to.Lease().Get(ctx)
	if head.System == 0 || !errors.Is(err, store.ErrNotFound) && !errors.Is(err, repo.ErrDamaged) {
		// Any failure of the store shows in the next request.
		return nil
	}
	_, err = to.Lease().Put(ctx, repo.Lease{State: repo.Offline}, store.Unchanged(version))
	if errors.Is(err, store.ErrConflict) {
		return nil
	}
	return err
}

// copyPolicy gives a copy the newer of the two retention policies.
func copyPolicy(ctx context.Context, from, to repo.Node) error {
	policy, _, err := from.Policy().Get(ctx)
	if err != nil {
		return nil //nolint:nilerr // any failure of the store shows in the next request
	}
	if theirs, _, err := to.Policy().Get(ctx); err == nil && !policy.Since.After(theirs.Since) {
		return nil
	}
	return to.Policy().Set(ctx, policy)
}

// copyRetirement brings a node's retirement in the mirror up to date. It never gives one to a
// node that has worked since, and takes it away from such a node, because expiry and
// recoveries would take the node for gone.
func copyRetirement(ctx context.Context, from, to repo.Node) error {
	retired, err := from.ReadRetirement(ctx)
	if err == nil {
		if back, err := workedSince(ctx, to, retired.Time); back || err != nil {
			return err
		}
		if theirs, err := to.ReadRetirement(ctx); err == nil && theirs.Time.Equal(retired.Time) {
			return nil
		}
		return to.Retirement().Set(ctx, retired)
	} else if !errors.Is(err, store.ErrNotFound) {
		// Any failure of the store shows in the next request.
		return nil
	}
	if retired, err = to.ReadRetirement(ctx); err != nil && !errors.Is(err, repo.ErrDamaged) {
		return nil
	}
	if back, err := workedSince(ctx, from, retired.Time); !back {
		return err
	}
	return to.Retirement().End(ctx)
}

// workedSince reports whether a node has had a writer since a time.
func workedSince(ctx context.Context, n repo.Node, t time.Time) (bool, error) {
	l, held, err := lease.Read(ctx, n)
	return held || l.Since.After(t), err
}
