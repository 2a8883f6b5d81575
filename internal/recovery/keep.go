package recovery

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/catalog"
)

// KeptError is a failure after every node had been replayed. Their directories are left
// in place, and the same recovery, run again, goes on from there.
type KeptError struct {
	Err    error
	Places []string
}

func (e *KeptError) Error() string {
	return fmt.Sprintf("%v; the replayed data is kept in %s, so put that right and run the same command again, which goes on from there", e.Err, catalog.Join(e.Places))
}

func (e *KeptError) Unwrap() error { return e.Err }

// keep stops every node and leaves its directory.
func (nodes nodeSet) keep(ctx context.Context, failure error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupLimit)
	defer cancel()
	defer nodes.release()
	for _, node := range nodes {
		if err := node.restorer.Keep(ctx); err != nil {
			failure = errors.Join(failure, fmt.Errorf("node %s will have to be replayed again: %w", node.spec.Node, err))
		}
	}
	return &KeptError{Err: failure, Places: Places(nodes.sites())}
}
