package httpstore

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// deleteRequests is how many objects are deleted at once.
const deleteRequests = 32

// DeleteEach is Store.Delete by one request for each key, many at a time. The function deletes
// one object, or reports that the store keeps it under a lock.
func DeleteEach(ctx context.Context, step store.Step, keys []string, remove func(ctx context.Context, key string) (locked bool, err error)) error {
	locked := make([]bool, len(keys))
	g, deleting := errgroup.WithContext(ctx)
	g.SetLimit(deleteRequests)
	for i, key := range keys {
		if deleting.Err() != nil {
			break
		}
		g.Go(func() error {
			return step(deleting, "delete "+key, 1, func(ctx context.Context) (err error) {
				locked[i], err = remove(ctx, key)
				return err
			})
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	// The loop may have ended early although no request failed.
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	var kept []string
	for i, key := range keys {
		if locked[i] {
			kept = append(kept, key)
		}
	}
	if len(kept) > 0 {
		return &store.LockedError{Keys: kept}
	}
	return nil
}
