package main

import (
	"errors"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// The pause before an agent is run again doubles from the first of these to the second.
const firstRetry, slowestRetry = time.Second, 30 * time.Second

// keepTrying runs the agent, and with --keep-trying runs it again after each failure but a mistake in the
// options. Kubernetes neither starts a pod's server nor sends it clients while a sidecar is down, so an agent
// that exited because of its store would take the database with it.
func keepTrying(e *env, c *cli.Context) error {
	for pause := firstRetry; ; pause = min(2*pause, slowestRetry) {
		v := &values{Context: c}
		err := runAgent(e, v)
		var mistake *usage.Error
		if err == nil || !c.Bool("keep-trying") || errors.As(err, &mistake) {
			return err
		}
		e.serviceLog(v).Error("the node is not protected; trying again", "error", err, "in", pause)
		if clock.Sleep(c.Context, pause) != nil {
			return err
		}
	}
}
