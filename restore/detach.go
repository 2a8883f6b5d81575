package restore

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// run executes statements in one database, in single-user mode.
func (n *Node) run(ctx context.Context, database pg.Bytes, statements ...string) ([]byte, error) {
	return n.runWith(ctx, database, nil, statements...)
}

// runWith is run with more settings, which override the usual ones.
func (n *Node) runWith(ctx context.Context, database pg.Bytes, more pg.Settings, statements ...string) ([]byte, error) {
	settings := n.closedSettings()
	maps.Copy(settings, pg.Settings{
		"shared_buffers": "16MB", "huge_pages": "off", "search_path": "pg_catalog", "jit": "off",
		// sharedHex relies on this encoding.
		"client_encoding": "SQL_ASCII",
		// A transaction that stays prepared keeps its locks.
		"lock_timeout": "5s",
		// Triggers on the tables changed here call libraries that are not loaded.
		"session_replication_role": "replica",
	})
	maps.Copy(settings, more)
	return n.cluster.Single(ctx, string(database), settings, statements...)
}

// detach updates, in each database, what still refers to the source: the Citus metadata, pg_cron's jobs and,
// in a fork, pglogical's subscriptions.
func (n *Node) detach(ctx context.Context, addresses citus.Addresses) error {
	earlierPort := n.sourceInfo.Port
	if n.kept != nil {
		earlierPort = n.kept.Port
	}
	for _, d := range n.databases {
		if d.citus != nil {
			if err := n.detachCitus(ctx, d, addresses); err != nil {
				return err
			}
		}
		var statements []string
		if slices.Contains(d.extensions, "pg_cron") && !n.spec.Plan.Alone {
			// Each job names the server that it runs on.
			statements = append(statements, fmt.Sprintf("UPDATE cron.job SET nodename = %s, nodeport = %d WHERE nodeport IN (%d, %d) OR %t",
				pg.QuoteLiteral(n.host), n.port, n.sourceInfo.Port, earlierPort, n.spec.Fork))
		}
		if slices.Contains(d.extensions, "pg_cron") && n.spec.Fork {
			statements = append(statements, "UPDATE cron.job SET active = false")
			n.noteDifferenceIn(d.Name, JobsOff, nil, "the pg_cron jobs are switched off")
		}
		if n.spec.Fork && slices.Contains(d.extensions, "pglogical") {
			statements = append(statements, "UPDATE pglogical.subscription SET sub_enabled = false")
			n.noteDifferenceIn(d.Name, SubscriptionDiffers, nil, "pglogical's subscriptions are disabled")
		}
		if len(statements) > 0 {
			if _, err := n.run(ctx, d.Name, statements...); err != nil {
				return err
			}
		}
	}
	return nil
}
