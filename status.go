package tidemark

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/status"
)

type (
	// Status has the formation's window, from Earliest to Latest, its Nodes, its Mirrors
	// and any Problems. Both ends are nil if nothing can be recovered.
	Status = status.Formation
	// NodeStatus has a node's own window, its Lag, its Backups and the State of its agent.
	NodeStatus = status.Node
)

// Status reads what can be recovered. It asks the repository alone, and no server.
func (r *Repository) Status(ctx context.Context) (*Status, error) {
	copies, err := r.access().Copies(ctx)
	if err != nil {
		return nil, err
	}
	config := r.access().Config()
	s, err := readFirstStatus(ctx, copies, config.Formation)
	if err != nil {
		return nil, err
	}
	s.AsOf = config.AsOf.UTC()
	for _, mirror := range copies[1:] {
		s.Mirrors = append(s.Mirrors, status.ReadMirror(ctx, mirror.Name, mirror.Repo.Formation(config.Formation), mirror.Err))
	}
	return s, nil
}

// readFirstStatus reads the first copy that answers. Its error is that of the first which is open.
func readFirstStatus(ctx context.Context, copies []access.Copy, formation FormationName) (*Status, error) {
	copies = slices.Clone(copies)
	var failure error
	for i, c := range copies {
		if c.Err != nil {
			continue
		}
		s, err := status.Read(ctx, c.Repo.Formation(formation))
		if err != nil {
			copies[i].Err = err
			failure = cmp.Or(failure, err)
			continue
		}
		if i > 0 {
			s.Problems = append(s.Problems, fmt.Sprintf("this is a mirror, because %s is lost or out of reach: %v", copies[0].Name, copies[0].Err))
		}
		return s, nil
	}
	return nil, failure
}
