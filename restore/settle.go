package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/capture"
	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finishes the in-doubt transactions as planned, and looks into each database
// for what differs and what Detach must handle. Every step can be run again.

// database is one of the recovered node's databases. The exported fields are read from pg_database.
type database struct {
	OID  wal.OID
	Name pg.Bytes
	// Open is set for a database that the recovery works in: not template0, nor one that was left shut.
	Open           bool
	Template       bool
	Allowed        bool // whether it allows connections
	UTF8           bool // whether its encoding is UTF-8
	Collate, Ctype pg.Bytes

	settlements []string // the statements that end its prepared transactions
	failure     error    // why it does not open
	replaced    bool     // this run has given it another locale
	extensions  []string
	citus       *citus.State
	left        []wal.GID // the prepared transactions that stay prepared
}

// preparedRow is a row of pg_prepared_xacts.
type preparedRow struct {
	XID      wal.XID  `json:"xid"`
	GID      pg.Bytes `json:"gid"`
	Database pg.Bytes `json:"database"`
}

var preparedQuery = "SELECT transaction::text::int8 AS xid, " + sharedHex("gid") + " AS gid, " + sharedHex("database") + " AS database FROM pg_prepared_xacts"

// sharedHex is pg.Hex for a name that belongs to the whole server. It has the
// encoding of the database in which it was given, so it must not be checked
// against that of the database which reads it.
func sharedHex(column string) string { return "encode(textsend(" + column + "::text), 'hex')" }

// settle commits or rolls back the in-doubt transactions, and surveys every database. It returns the metadata
// of those that have Citus.
func (n *Node) settle(ctx context.Context) ([]citus.State, error) {
	prepared, err := n.surveyCluster(ctx)
	if err != nil {
		return nil, err
	}
	if err := n.planSettlements(prepared); err != nil {
		return nil, err
	}
	if err := n.dropLeftOutDatabases(ctx); err != nil {
		return nil, err
	}
	var todo []*database
	for i, d := range n.databases {
		if d.Open || len(d.settlements) > 0 {
			todo = append(todo, &n.databases[i])
		}
	}
	for len(todo) > 0 {
		shut, err := n.surveyDatabases(ctx, todo)
		if err == nil {
			todo, err = n.handleUnopened(ctx, shut)
		}
		if err != nil {
			return nil, err
		}
	}

	if at := slices.IndexFunc(n.databases, func(d database) bool { return d.Open }); at >= 0 {
		n.fitSessionLibraries(ctx, n.databases[at].Name)
		if err := n.fitRoleLibraries(ctx, n.databases[at].Name); err != nil {
			return nil, err
		}
	}
	var states []citus.State
	for _, d := range n.databases {
		if d.citus != nil {
			states = append(states, *d.citus)
		}
	}
	return states, nil
}

// surveyDatabases runs surveyDatabase on each database, and returns those that do not open.
func (n *Node) surveyDatabases(ctx context.Context, databases []*database) (shut []*database, err error) {
	for _, d := range databases {
		d.failure = nil
		err := n.surveyDatabase(ctx, d)
		if err == nil {
			continue
		}
		// A run without statements tells a database that does not open from a statement that failed.
		_, d.failure = n.run(ctx, d.Name)
		if d.failure == nil || ctx.Err() != nil || disk.Full(d.failure) {
			return nil, err
		}
		shut = append(shut, d)
	}
	return shut, nil
}

// subscriptionsToDisable returns the SQL condition for a subscription that must not reach its publisher.
// Those by which Citus moves shards lead to the old addresses in any case.
func (n *Node) subscriptionsToDisable() string {
	switch {
	case n.spec.Fork:
		return "true"
	case n.spec.Plan.Alone:
		return "false"
	}
	return shardMove
}

// shardMove is the SQL condition for a subscription by which Citus moves or splits a shard.
const shardMove = "subname ~ '^citus_shard_(move|split)_subscription'"

// surveyCluster makes the changes to the shared catalogs, and reads the databases, superusers and
// subscriptions. It returns the prepared transactions.
func (n *Node) surveyCluster(ctx context.Context) ([]preparedRow, error) {
	var statements []string
	for _, oid := range n.plan.Revive {
		statements = append(statements, fmt.Sprintf("UPDATE pg_database SET datconnlimit = -1 WHERE oid = %d AND datconnlimit = -2", oid))
		n.notef("the database with OID %d was being dropped at the target; it is whole, and has no connection limit now", oid)
	}
	// A database that an earlier run shut may open now.
	for _, oid := range n.done.Shut {
		statements = append(statements, fmt.Sprintf("UPDATE pg_database SET datallowconn = true WHERE oid = %d", oid))
	}
	// Without its slot's name, dropping a subscription leaves the publisher alone.
	statements = append(statements, "UPDATE pg_subscription SET subenabled = false, subslotname = NULL WHERE "+n.subscriptionsToDisable())
	statements = append(statements, n.slotStatement())
	if n.spec.Private {
		// OID 10 is the superuser that initdb made.
		statements = append(statements, "UPDATE pg_authid SET rolcanlogin = true WHERE oid = 10")
	}
	out, err := n.runShared(ctx, append(statements,
		pg.Ask("SELECT oid::int8, "+sharedHex("datname")+" AS name, datname <> 'template0' AS open, datistemplate AS template, datallowconn AS allowed, encoding = pg_char_to_encoding('UTF8') AS utf8, "+
			sharedHex("datcollate")+" AS collate, "+sharedHex("datctype")+" AS ctype FROM pg_database WHERE datconnlimit <> -2 ORDER BY 2"),
		pg.Ask(preparedQuery),
		pg.Ask("SELECT "+sharedHex("rolname")+" AS name FROM pg_authid WHERE rolsuper AND rolcanlogin ORDER BY oid"),
		pg.Ask("SELECT "+sharedHex("subname")+" AS name FROM pg_subscription WHERE NOT "+shardMove+" ORDER BY 1"),
		pg.Ask("SELECT DISTINCT "+sharedHex("setting")+" AS name FROM pg_db_role_setting, unnest(setconfig) setting WHERE setting ~ '^[a-z]+_preload_libraries='"))...)
	if err != nil {
		return nil, err
	}
	databases, errDatabases := pg.Answer[database](out, 0)
	prepared, errPrepared := pg.Answer[preparedRow](out, 1)
	superusers, errSuperusers := answerNames(out, 2)
	subscriptions, errSubscriptions := answerNames(out, 3)
	preloads, errPreloads := answerNames(out, 4)
	if err := errors.Join(errDatabases, errPrepared, errSuperusers, errSubscriptions, errPreloads); err != nil {
		return nil, err
	}
	n.databases = databases
	n.superusers = superusers
	n.rolePreloads = preloads
	n.noteSubscriptions(subscriptions)
	return prepared, nil
}

// slotStatement gives a restored node a slot, so that the agent finds all of the new
// timeline, unless the node could not start with one.
func (n *Node) slotStatement() string {
	slot := pg.QuoteLiteral(n.system.SlotName())
	slots, _ := n.config.tree.Get("max_replication_slots")
	level, _ := n.config.tree.Get("wal_level")
	if n.spec.Fork || slots == "0" || strings.EqualFold(level, "minimal") {
		return "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = " + slot
	}
	return fmt.Sprintf("SELECT pg_create_physical_replication_slot(%[1]s, true) WHERE %[1]s NOT IN (SELECT slot_name FROM pg_replication_slots)", slot)
}

// noteSubscriptions records what the recovery means for the source's subscriptions.
func (n *Node) noteSubscriptions(names []string) {
	switch {
	case len(names) == 0:
	case n.spec.Fork:
		n.noteDifference(SubscriptionDiffers, names, "these subscriptions are disabled, and parted from their slots: %s", listed(names))
	default:
		n.noteDifference(SubscriptionDiffers, names, "these subscriptions go on from where their publishers' slots are, and so skip any rows that the source took after the target: %s; "+
			"unless it took none, copy their tables again", listed(names))
	}
}

// planSettlements checks that the plan foresaw exactly what is prepared, and gives each
// database its part.
func (n *Node) planSettlements(prepared []preparedRow) error {
	outcomes := map[wal.XID]cut.Outcome{}
	for _, d := range n.plan.InDoubt {
		outcomes[d.XID] = d.Outcome
	}
	unforeseen := slices.ContainsFunc(prepared, func(p preparedRow) bool { return outcomes[p.XID] == "" })
	if n.plan.Settled && (unforeseen || len(prepared) != len(outcomes) && !n.done.Checked) {
		return fmt.Errorf("%d transactions are prepared at the stop, and they are not the %d that the plan foresaw; %w", len(prepared), len(outcomes), errUnforeseen)
	}
	n.done.Checked = true
	if err := n.noteDone(); err != nil {
		return err
	}
	for i := range n.databases {
		d := &n.databases[i]
		for _, p := range prepared {
			if p.Database != d.Name {
				continue
			}
			switch n.outcomeOf(p, outcomes[p.XID]) {
			case cut.MustCommit:
				d.settlements = append(d.settlements, "COMMIT PREPARED "+pg.QuoteLiteral(string(p.GID)))
			case cut.MustRollBack:
				d.settlements = append(d.settlements, "ROLLBACK PREPARED "+pg.QuoteLiteral(string(p.GID)))
			default:
				d.left = append(d.left, wal.GID(p.GID))
			}
		}
	}
	return nil
}

// surveyDatabase settles one database's prepared transactions, and notes what in it differs from the source.
func (n *Node) surveyDatabase(ctx context.Context, d *database) error {
	if err := n.dropLeftOutRelations(ctx, d); err != nil {
		return err
	}
	_, stoodIn := n.standInOf(d)
	out, err := n.run(ctx, d.Name, append(slices.Clone(d.settlements),
		// For a table that is still being copied, DROP SUBSCRIPTION would go to the
		// publisher and drop the slot that the source is copying it from.
		"DELETE FROM pg_subscription_rel WHERE srsubstate <> 'r' AND srsubid IN (SELECT oid FROM pg_subscription WHERE "+n.subscriptionsToDisable()+")",
		pg.Ask("SELECT "+pg.Hex("extname")+" AS name FROM pg_extension"),
		pg.Ask("SELECT "+pg.Hex("srvname")+" AS name FROM pg_foreign_server"),
		pg.Ask("SELECT "+pg.Hex("oid::regclass")+" AS name FROM pg_class WHERE relpersistence = 'u' AND relkind IN ('r', 'S') ORDER BY 1"),
		pg.Ask("SELECT "+pg.Hex("file")+" AS file, "+pg.Hex("extension")+" AS extension FROM ("+capture.LibrariesQuery+") l"),
		pg.Ask("SELECT "+pg.Hex("locale")+" AS name FROM ("+capture.ColumnLocalesQuery+") l"),
		pg.Ask(n.staleCollationsQuery(stoodIn)))...)
	if err != nil {
		return err
	}
	extensions, errExtensions := answerNames(out, 0)
	servers, errServers := answerNames(out, 1)
	unlogged, errUnlogged := answerNames(out, 2)
	libraries, errLibraries := pg.Answer[struct{ File, Extension pg.Bytes }](out, 3)
	locales, errLocales := answerNames(out, 4)
	stale, errStale := pg.Answer[collationUser](out, 5)
	if err := errors.Join(errExtensions, errServers, errUnlogged, errLibraries, errLocales, errStale); err != nil {
		return err
	}

	d.extensions = extensions
	if len(servers) > 0 && n.spec.Fork {
		n.notef("database %s has foreign servers; a query on their tables still reaches them", human.Printable(string(d.Name)))
	}
	if len(unlogged) > 0 {
		n.noteDifferenceIn(d.Name, UnloggedEmpty, unlogged, "what is unlogged comes back empty, as after any crash: %s", listed(unlogged))
	}
	var needed []pgconf.Library
	for _, l := range libraries {
		needed = append(needed, pgconf.Library{File: string(l.File), Extension: string(l.Extension)})
	}
	n.checkLibraries(d.Name, needed)
	n.checkLocales(ctx, d.Name, locales)
	if err := n.checkCollations(ctx, d, stale); err != nil {
		return err
	}
	if !slices.Contains(d.extensions, "citus") || n.spec.Plan.Alone {
		return nil
	}
	return n.inspectCitus(ctx, d)
}
