package recovery

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
)

// refuseIfAlive keeps a restore from making a second primary.
func (r *run) refuseIfAlive(ctx context.Context) error {
	names, err := catalog.NodeNames(ctx, r.Formation)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name repo.NodeName) bool {
		return r.options.Node != "" && name != r.options.Node || slices.Contains(r.request.Without, string(name))
	})
	present := r.Formation.Repo.Present().Formation(r.Formation.Name)
	ask := sync.OnceValues(func() (*shipnow.Request, error) { return shipnow.NewRequest(ctx, present) })
	g, ctx := errgroup.WithContext(ctx)
	for _, name := range names {
		g.Go(func() error {
			sign, l, err := shipnow.CheckAlive(ctx, present.Node(name), ask, r.Log)
			if err == nil && sign != shipnow.Gone {
				return fmt.Errorf("node %s is alive: its agent on %s (pid %d) is archiving it. For a copy beside it use `tidemark fork` or `tidemark pitr`; to replace it, stop its server first",
					name, l.Holder.Host, l.Holder.PID)
			}
			return err
		})
	}
	return g.Wait()
}
