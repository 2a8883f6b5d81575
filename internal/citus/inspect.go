package citus

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// membersQuery lists the primaries that a cluster cannot do without.
const membersQuery = `SELECT groupid AS "group", nodename AS host, nodeport AS port FROM pg_dist_node n WHERE noderole = 'primary' ` +
	`AND (isactive OR EXISTS (SELECT FROM pg_dist_placement p WHERE p.groupid = n.groupid)) ORDER BY 1`

// Runner runs statements in one database of a node that is not open for connections, and
// returns the output.
type Runner func(statements ...string) ([]byte, error)

// State is one database of a recovered node, before it is readdressed.
type State struct {
	catalog.NodeGroup
	Members []repo.Member `json:"Members"`
	// HasJobs and HasCleanup say whether this version of Citus has the tables
	// pg_dist_background_task and pg_dist_cleanup.
	HasJobs    bool `json:"HasJobs"`
	HasCleanup bool `json:"HasCleanup"`

	// Missing are the shards that its metadata places on it, and that it does not have.
	Missing []string `json:"Missing"`
	// Leftovers are what a shard move or split has left on the node.
	Leftovers []Leftover `json:"Leftovers"`
	// Used is what InspectRows found.
	Used []Used `json:"Used"`
}

// Coordinates reports whether the node is the database's coordinator and has
// workers. A node that stands alone has group 0 too.
func (s State) Coordinates() bool {
	return s.Group == 0 && slices.ContainsFunc(s.Members, func(m repo.Member) bool { return m.Group != 0 })
}

// Inspect reads the Citus metadata of one database of a recovered node. It fails if the
// database has decided to commit a transaction that the plan rolls back.
func Inspect(database string, rolledBack []wal.GID, run Runner) (State, error) {
	gids := []string{"''"}
	for _, gid := range rolledBack {
		gids = append(gids, pg.QuoteLiteral(string(gid)))
	}
	out, err := run(
		pg.Ask(`SELECT groupid AS "group", to_regclass('pg_dist_background_task') IS NOT NULL AS jobs, `+
			`to_regclass('pg_dist_cleanup') IS NOT NULL AS cleanup FROM pg_dist_local_group`),
		pg.Ask(membersQuery),
		pg.Ask(`SELECT gid AS what FROM pg_dist_transaction WHERE gid IN (`+strings.Join(gids, ", ")+`)`),
		// A shard's name ends in its number, however its table's is shortened.
		pg.Ask(`SELECT shardid::text AS what FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid) WHERE shardstate = 1 `+
			`EXCEPT SELECT substring(relname FROM '_([0-9]+)$') FROM pg_class WHERE relkind IN ('r', 'p', 'f') ORDER BY 1`),
		pg.Ask(leftoversQuery))
	if err != nil {
		return State{}, err
	}
	type finding struct{ What string }
	own, errOwn := pg.Answer[struct {
		Group         repo.Group
		Jobs, Cleanup bool
	}](out, 0)
	members, errMembers := pg.Answer[repo.Member](out, 1)
	decided, errDecided := pg.Answer[finding](out, 2)
	missing, errMissing := pg.Answer[finding](out, 3)
	leftovers, errLeftovers := pg.Answer[Leftover](out, 4)
	switch err := errors.Join(errOwn, errMembers, errDecided, errMissing, errLeftovers); {
	case err != nil:
		return State{}, err
	case len(own) != 1:
		return State{}, fmt.Errorf("database %s has no Citus group", database)
	case len(decided) > 0:
		return State{}, fmt.Errorf("cannot prove the cut consistent: database %s decided to commit %s, which the WAL did not show; choose a slightly different time", database, decided[0].What)
	}
	s := State{
		NodeGroup: catalog.NodeGroup{Database: database, Group: own[0].Group}, Members: members,
		HasJobs: own[0].Jobs, HasCleanup: own[0].Cleanup, Leftovers: leftovers,
	}
	for _, shard := range missing {
		s.Missing = append(s.Missing, shard.What)
	}
	return s, nil
}
