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

// The signs.
const (
	Gone    Liveness = iota // there is no agent, or it has no server
	Stalled                 // it streams from a standby that gets nothing from its primary
	Alive
)

// CheckAlive asks a node's agent about its server. An agent that has just died still
// holds its lease, so this waits for an answer, a renewal or the lapse.
func CheckAlive(ctx context.Context, node repo.Node, ask func() (*Request, error), log *slog.Logger) (Liveness, repo.Lease, error) {
	const answerTime = 5 * time.Second
	first, held, err := lease.Read(ctx, node)
	if err != nil || !held || first.State == repo.Starting {
		return Gone, first, err
	}
	request, err := ask()
	if err != nil {
		return Gone, first, err
	}
	sign := Alive
	decided := errors.New("decided")
	told := false
	_, err = request.Await(ctx, node.Name, func(_ catalog.Head, waited time.Duration) error {
		l, held, err := lease.Read(ctx, node)
		switch {
		case err != nil:
			return err
		case !held || l.State == repo.Starting:
			sign = Gone
		case waited < answerTime:
			return nil
		case l.Stalled:
			sign = Stalled
		case !l.Expires.After(first.Expires):
			if !told {
				told = true
				log.Info("waiting to see whether the agent is alive", "node", node.Name, "until", l.Expires.Round(time.Second))
			}
			return nil
		}
		return decided
	})
	if errors.Is(err, decided) {
		err = nil
	}
	return sign, first, err
}
