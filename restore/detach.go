package restore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// database is one of the recovered node's databases.
type database struct {
	Name pg.Bytes `json:"name"`
	Open bool     `json:"open"`

	extensions []string
	citus      *citus.State
	left       []wal.GID
}

type preparedRow struct {
	XID      wal.XID  `json:"xid"`
	GID      pg.Bytes `json:"gid"`
	Database pg.Bytes `json:"database"`
}

// run executes statements on the closed node.
func (n *Node) run(ctx context.Context, database pg.Bytes, statements ...string) ([]byte, error) {
	settings := n.closedSettings()
	maps.Copy(settings, pg.Settings{
		"shared_buffers": "16MB", "huge_pages": "off", "search_path": "pg_catalog", "jit": "off",
		"default_transaction_read_only": "off", "default_transaction_isolation": "read committed", "statement_timeout": "0",
		"client_encoding": "SQL_ASCII", // for sharedHex
		// A transaction that stays prepared keeps its locks.
		"lock_timeout": "5s",
		// Triggers on the tables changed here call libraries that are not loaded.
		"session_replication_role": "replica",
	})
	if n.plan.Version >= 17 {
		settings["transaction_timeout"] = "0"
	}
	return n.cluster.Single(ctx, string(database), settings, statements...)
}

// sharedHex is pg.Hex for a name that belongs to the whole server. It has the
// encoding of the database in which it was given, so it must not be checked
// against that of the database which reads it.
func sharedHex(column string) string { return "encode(textsend(" + column + "::text), 'hex')" }

// settle finishes the in-doubt transactions as planned, and looks into each
// database for what Detach must handle.
func (n *Node) settle(ctx context.Context) ([]citus.State, error) {
	prepared, err := n.surveyCluster(ctx)
	if err != nil {
		return nil, err
	}
	outcomes, err := n.outcomes(prepared)
	if err != nil {
		return nil, err
	}
	var states []citus.State
	for i := range n.databases {
		d := &n.databases[i]
		var statements []string
		for _, p := range prepared {
			switch {
			case p.Database != d.Name:
			case outcomes[p.XID] == cut.MustCommit:
				statements = append(statements, "COMMIT PREPARED "+pg.QuoteLiteral(string(p.GID)))
			case outcomes[p.XID] == cut.MustRollBack:
				statements = append(statements, "ROLLBACK PREPARED "+pg.QuoteLiteral(string(p.GID)))
			default:
				d.left = append(d.left, wal.GID(p.GID))
			}
		}
		if !d.Open && len(statements) == 0 {
			continue
		}
		if err := n.surveyDatabase(ctx, d, statements); err != nil {
			return nil, err
		}
		if d.citus != nil {
			states = append(states, *d.citus)
		}
	}
	return states, nil
}

// cutOff is the condition for a subscription that must not reach its publisher.
// Those by which Citus moves shards lead to the old addresses in any case.
func (n *Node) cutOff() string {
	switch {
	case n.spec.Fork:
		return "true"
	case n.spec.Plan.Alone:
		return "false"
	}
	return "subname ~ '^citus_shard_(move|split)_subscription'"
}

// surveyCluster does what concerns the whole server, from whichever of the
// usual databases still exists.
func (n *Node) surveyCluster(ctx context.Context) ([]preparedRow, error) {
	var statements []string
	for _, oid := range n.plan.Revive {
		statements = append(statements, fmt.Sprintf("UPDATE pg_database SET datconnlimit = -1 WHERE oid = %d AND datconnlimit = -2", oid))
		n.notef("the database with OID %d was being dropped at the target; it is whole, and has no connection limit now", oid)
	}
	// Without its slot's name, dropping a subscription leaves the publisher alone.
	statements = append(statements, "UPDATE pg_subscription SET subenabled = false, subslotname = NULL WHERE "+n.cutOff())
	if !n.spec.Fork { // so that the agent finds all of the new timeline
		statements = append(statements, fmt.Sprintf(
			"SELECT pg_create_physical_replication_slot(%s, true) WHERE current_setting('max_replication_slots') <> '0'", pg.QuoteLiteral(n.system.SlotName())))
	}
	statements = append(statements,
		pg.Ask("SELECT "+sharedHex("datname")+" AS name, datname <> 'template0' AS open FROM pg_database WHERE datconnlimit <> -2 ORDER BY 1"),
		pg.Ask("SELECT transaction::text::int8 AS xid, "+sharedHex("gid")+" AS gid, "+sharedHex("database")+" AS database FROM pg_prepared_xacts"))
	if n.spec.Private {
		const bootstrapSuperuser = "10"
		statements = append(statements, "UPDATE pg_authid SET rolcanlogin = true WHERE oid = "+bootstrapSuperuser,
			pg.Ask("SELECT "+sharedHex("rolname")+" AS name FROM pg_authid WHERE oid = "+bootstrapSuperuser))
	}

	var out []byte
	var err error
	for _, name := range []pg.Bytes{"template1", "postgres", "template0"} {
		if out, err = n.run(ctx, name, statements...); err == nil || !strings.Contains(err.Error(), "does not exist") {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	if n.databases, err = pg.Answer[database](out, 0); err != nil {
		return nil, err
	}
	if roles, _ := pg.Answer[database](out, 2); len(roles) == 1 {
		n.facts.User = string(roles[0].Name)
	}
	return pg.Answer[preparedRow](out, 1)
}

// outcomes checks that the plan foresaw exactly what is prepared.
func (n *Node) outcomes(prepared []preparedRow) (map[wal.XID]cut.Outcome, error) {
	outcomes := map[wal.XID]cut.Outcome{}
	for _, d := range n.plan.InDoubt {
		outcomes[d.XID] = d.Outcome
	}
	unforeseen := slices.ContainsFunc(prepared, func(p preparedRow) bool { return outcomes[p.XID] == "" })
	if n.plan.Settled && (unforeseen || len(prepared) != len(outcomes)) {
		return nil, fmt.Errorf("%d transactions are prepared at the stop, and they are not the %d that the plan foresaw; the node was not opened",
			len(prepared), len(outcomes))
	}
	return outcomes, nil
}

func (n *Node) surveyDatabase(ctx context.Context, d *database, first []string) error {
	out, err := n.run(ctx, d.Name, append(first,
		// For a table that is still being copied, DROP SUBSCRIPTION would go to the
		// publisher and drop the slot that the source is copying it from.
		"DELETE FROM pg_subscription_rel WHERE srsubstate <> 'r' AND srsubid IN (SELECT oid FROM pg_subscription WHERE "+n.cutOff()+")",
		pg.Ask("SELECT "+pg.Hex("extname")+" AS name FROM pg_extension"),
		pg.Ask("SELECT "+pg.Hex("srvname")+" AS name FROM pg_foreign_server"))...)
	if err != nil {
		return err
	}
	extensions, errExtensions := pg.Answer[database](out, 0)
	servers, errServers := pg.Answer[database](out, 1)
	if err := errors.Join(errExtensions, errServers); err != nil {
		return err
	}
	for _, e := range extensions {
		d.extensions = append(d.extensions, string(e.Name))
	}
	if len(servers) > 0 && n.spec.Fork {
		n.notef("database %s has foreign servers; a query on their tables still reaches them", d.Name)
	}
	if !slices.Contains(d.extensions, "citus") || n.spec.Plan.Alone {
		return nil
	}
	return n.inspectCitus(ctx, d)
}

func (n *Node) detach(ctx context.Context, addresses citus.Addresses) error {
	for _, d := range n.databases {
		if d.citus != nil {
			if err := n.detachCitus(ctx, d, addresses); err != nil {
				return err
			}
		}
		var statements []string
		if slices.Contains(d.extensions, "pg_cron") && !n.spec.Plan.Alone { // each job names its server
			statements = append(statements, fmt.Sprintf("UPDATE cron.job SET nodename = %s, nodeport = %d WHERE nodeport = %d OR %t",
				pg.QuoteLiteral(n.host), n.port, n.facts.Port, n.spec.Fork))
		}
		if slices.Contains(d.extensions, "pg_cron") && n.spec.Fork {
			statements = append(statements, "UPDATE cron.job SET active = false")
			n.notef("the pg_cron jobs are switched off")
		}
		if n.spec.Fork && slices.Contains(d.extensions, "pglogical") {
			statements = append(statements, "UPDATE pglogical.subscription SET sub_enabled = false")
		}
		if len(statements) > 0 {
			if _, err := n.run(ctx, d.Name, statements...); err != nil {
				return err
			}
		}
	}
	return nil
}
