// Package mirror keeps other copies of a repository. It copies what a copy lacks
// and never deletes or replaces sound data, so a loss in one does not reach
// another. Each copy is expired by itself.
package mirror

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// transfers is how many objects are on their way to a copy at once.
const transfers = 2

// Report is what a pass did.
type Report struct {
	Objects int   `json:"objects"`
	Bytes   int64 `json:"bytes"`
	// Skipped are objects that are damaged in the source.
	Skipped []string `json:"skipped,omitempty"`
}

// pass copies from one repository to another.
type pass struct {
	from, to *repo.Repo
	// suspect objects are copied although the target lists them.
	suspect map[string]bool
	// between, if set, is called between batches of a long transfer.
	between func(context.Context) error
	// following is the first system that was copied, which is the one that grows.
	following *system

	mu     sync.Mutex
	report Report
}

// Fill gives a copy all that it lacks of a formation.
// It replaces the suspect objects if they are damaged.
func Fill(ctx context.Context, from repo.Formation, to *repo.Repo, suspect []string) (Report, error) {
	p := &pass{from: from.Repo, to: to, suspect: map[string]bool{}}
	for _, key := range suspect {
		p.suspect[key] = true
	}
	if err := p.members(ctx, from); err != nil {
		return p.report, err
	}
	nodes, err := from.Nodes(ctx)
	if err != nil {
		return p.report, err
	}
	for _, name := range nodes {
		if err := p.node(ctx, from.Node(name)); err != nil {
			return p.report, fmt.Errorf("node %s: %w", name, err)
		}
	}
	err = p.history(ctx, from)
	return p.report, err
}

// history copies the formation's own records, such as its audit trail and its drills.
func (p *pass) history(ctx context.Context, f repo.Formation) error {
	return errors.Join(p.copyRecords(ctx, f.Directory()), p.copyFolders(ctx, f.Directory()))
}

// copyRecords copies a directory's plain single records.
func (p *pass) copyRecords(ctx context.Context, d repo.Directory) error {
	_, err := p.copy(ctx, d.RecordsToCopy()...)
	return err
}

// copyFolders copies a directory's plain folders. One that fails does not stop the next.
func (p *pass) copyFolders(ctx context.Context, d repo.Directory) error {
	var errs []error
	for _, prefix := range d.FoldersToCopy() {
		errs = append(errs, p.copyFolder(ctx, prefix))
	}
	return errors.Join(errs...)
}

// copyFolder copies the records under a prefix that the target lacks, or that are suspect.
func (p *pass) copyFolder(ctx context.Context, prefix string) error {
	have, errHave := p.from.ListMirrored(ctx, prefix)
	there, errThere := p.to.ListMirrored(ctx, prefix)
	if err := errors.Join(errHave, errThere); err != nil {
		return err
	}
	var keys []string
	for key := range have {
		if _, ok := there[key]; !ok || p.suspect[key] {
			keys = append(keys, key)
		}
	}
	_, err := p.copy(ctx, keys...)
	return err
}

// copy transfers objects in about the order given, and reports whether the source
// could give them all. One that it cannot has been expired, or is damaged.
func (p *pass) copy(ctx context.Context, keys ...string) (whole bool, err error) {
	const batch = 8 * transfers
	whole = true
	for start := 0; start < len(keys); start += batch {
		if start > 0 && p.between != nil {
			if err := p.between(ctx); err != nil {
				return false, err
			}
		}
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(transfers)
		for _, key := range keys[start:min(start+batch, len(keys))] {
			g.Go(func() error {
				raw, ok, err := p.read(ctx, key)
				if ok {
					err = p.write(ctx, raw)
				}
				p.mu.Lock()
				defer p.mu.Unlock()
				whole = whole && ok
				return err
			})
		}
		if err := g.Wait(); err != nil {
			return false, err
		}
	}
	return whole, nil
}

// read fetches an object from the source. If it is missing or damaged there, ok is false and
// there is no error. A damaged one is added to the report.
func (p *pass) read(ctx context.Context, key string) (raw repo.Raw, ok bool, err error) {
	raw, err = p.from.ReadRaw(ctx, key)
	switch {
	case repo.IsMissing(err), errors.Is(err, store.ErrNotFound):
		return raw, false, nil
	case errors.Is(err, repo.ErrDamaged):
		p.mu.Lock()
		defer p.mu.Unlock()
		p.report.Skipped = append(p.report.Skipped, key)
		return raw, false, nil
	}
	return raw, err == nil, err
}

// write stores an object in the target, unless a sound one is there.
func (p *pass) write(ctx context.Context, raw repo.Raw) error {
	written, err := p.to.WriteRaw(ctx, raw)
	if written {
		p.count(raw)
	}
	return err
}

// count adds a written object to the report.
func (p *pass) count(raw repo.Raw) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.report.Objects++
	p.report.Bytes += raw.Len()
}
