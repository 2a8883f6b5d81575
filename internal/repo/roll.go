package repo

import (
	"context"
	"errors"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Roll has a copy of each node's Arrival, by the node's name. It lies outside the nodes' directories, so that
// one which is deleted whole leaves a trace.
func (f Formation) Roll() Folder[Arrival] { return rollKind.folder(f.Directory()) }

// Enrol puts a node on the Roll, unless it is there. Something else of the node must be stored already.
func (n Node) Enrol(ctx context.Context, arrival Arrival) error {
	if err := n.Roll().Record(string(n.Name)).Create(ctx, arrival); !errors.Is(err, store.ErrConflict) {
		return err
	}
	return nil
}
