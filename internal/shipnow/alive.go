package shipnow

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Liveness is what a node's agent shows of its server.
type Liveness int

// The values of Liveness.
const (
	// Gone means that there is no agent, or that it has no server.
	Gone Liveness = iota
	// Stalled means that the agent streams from a standby that gets nothing from its
	// primary.
	Stalled
	// Alive means that the agent has answered, or has renewed its lease while streaming.
	Alive
)

// CheckAlive asks a node's agent about its server. An agent that has just died still
// holds its lease, so this waits for an answer, a renewal or the lapse.
func CheckAlive(ctx context.Context, node repo.Node, ask func() (*Request, error), log *slog.Logger) (Liveness, repo.Lease, error) {
	// The agent has this long to answer before a renewal or a stall decides instead.
	const answerTime = 5 * time.Second
	first, held, err := lease.Read(ctx, node)
	if err != nil || !held || first.State == repo.Starting {
		return Gone, first, err
	}
	request, err := ask()
	if err != nil {
		return Gone, first, err
	}
	liveness := Alive
	// The check returns this error to end the wait once the lease has told enough.
	decided := errors.New("decided")
	logged := false
	_, err = request.Await(ctx, node.Name, func(_ catalog.Head, waited time.Duration) error {
		current, held, err := lease.Read(ctx, node)
		switch {
		case err != nil:
			return err
		case !held || current.State == repo.Starting:
			liveness = Gone
		case waited < answerTime:
			return nil
		case current.Stalled:
			liveness = Stalled
		case !current.Expires.After(first.Expires):
			if !logged {
				logged = true
				log.Info("waiting to see whether the agent is alive", "node", node.Name, "until", current.Expires.Round(time.Second))
			}
			return nil
		}
		return decided
	})
	if errors.Is(err, decided) {
		err = nil
	}
	return liveness, first, err
}
