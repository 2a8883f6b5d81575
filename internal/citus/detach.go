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

// nowhere is the address of a seat without a node. As a socket directory it
// fails at once, with no look-up on the network.
const nowhere = "/nonexistent/left-out-by-tidemark"

// Address is where a recovered node listens.
type Address struct {
	Host string
	Port int
}

// Placement puts a recovered node in a seat.
type Placement struct {
	catalog.Seat
	Address
}

// Addresses is where the nodes of a recovered formation are.
type Addresses []Placement

// State is one database of a recovered node, before it is readdressed.
type State struct {
	catalog.Seat
	Members []repo.Member
	HasJobs bool // this version of Citus has background jobs
}

// Coordinates reports whether the node is the database's coordinator and has
// workers. A node that stands alone has group 0 too.
func (s State) Coordinates() bool {
	return s.Group == 0 && slices.ContainsFunc(s.Members, func(m repo.Member) bool { return m.Group != 0 })
}

// Inspect reads a closed database's state, and checks that it has every shard
// that is placed on it, and no decision to commit what the plan rolls back.
func Inspect(database string, rolledBack []wal.GID, run func(statements ...string) ([]byte, error)) (State, error) {
	gids := []string{"''"}
	for _, gid := range rolledBack {
		gids = append(gids, pg.QuoteLiteral(string(gid)))
	}
	out, err := run(
		pg.Ask(`SELECT groupid AS "group", to_regclass('pg_dist_background_task') IS NOT NULL AS jobs FROM pg_dist_local_group`),
		pg.Ask(membersQuery),
		pg.Ask(`SELECT gid AS what FROM pg_dist_transaction WHERE gid IN (`+strings.Join(gids, ", ")+`)`),
		// A shard's name ends in its number, however its table's is shortened.
		pg.Ask(`SELECT shardid::text AS what FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid) WHERE shardstate = 1 `+
			`EXCEPT SELECT substring(relname FROM '_([0-9]+)$') FROM pg_class WHERE relkind IN ('r', 'p', 'f')`))
	if err != nil {
		return State{}, err
	}
	type finding struct{ What string }
	own, errOwn := pg.Answer[struct {
		Group repo.Group
		Jobs  bool
	}](out, 0)
	members, errMembers := pg.Answer[repo.Member](out, 1)
	decided, errDecided := pg.Answer[finding](out, 2)
	missing, errMissing := pg.Answer[finding](out, 3)
	switch err := errors.Join(errOwn, errMembers, errDecided, errMissing); {
	case err != nil:
		return State{}, err
	case len(own) != 1:
		return State{}, fmt.Errorf("database %s has no Citus group", database)
	case len(decided) > 0:
		return State{}, fmt.Errorf("cannot prove the cut consistent: database %s decided to commit %s, which the WAL did not show; choose a slightly different time", database, decided[0].What)
	case len(missing) > 0:
		return State{}, fmt.Errorf("database %s lacks shard %s, which Citus places on it; choose a slightly different time", database, missing[0].What)
	}
	return State{Seat: catalog.Seat{Database: database, Group: own[0].Group}, Members: members, HasJobs: own[0].Jobs}, nil
}

// Readdress returns the statements that point the database's metadata at the
// recovered nodes. None of the source's addresses is left, whatever is missing.
func (s State) Readdress(addresses Addresses, self Address, vacant []catalog.Seat, fork bool) ([]string, error) {
	statements := []string{
		"BEGIN",
		"DELETE FROM pg_dist_poolinfo",
		"DELETE FROM pg_dist_node WHERE noderole <> 'primary'",
		fmt.Sprintf("UPDATE pg_dist_node SET nodename = '%s/' || nodeid", nowhere),
	}
	for _, m := range s.Members {
		seat := catalog.Seat{Database: s.Database, Group: m.Group}
		found := slices.DeleteFunc(slices.Clone(addresses), func(p Placement) bool { return p.Seat != seat })
		if m.Group == s.Group {
			found = []Placement{{seat, self}}
		}
		switch {
		case len(found) > 1:
			return nil, fmt.Errorf("several nodes are group %d of database %s; give each Citus cluster a formation of its own", m.Group, s.Database)
		case len(found) == 1:
			statements = append(statements, fmt.Sprintf("UPDATE pg_dist_node SET nodename = %s, nodeport = %d WHERE groupid = %d",
				pg.QuoteLiteral(found[0].Host), found[0].Port, m.Group))
		case s.Group == 0 && !slices.Contains(vacant, seat):
			return nil, fmt.Errorf("%s was part of the formation at the target, and no agent protected it; choose another time",
				catalog.Worker{Seat: seat, Address: fmt.Sprintf("%s:%d", m.Host, m.Port)})
		}
	}
	if fork && s.HasJobs {
		statements = append(statements,
			"UPDATE pg_dist_background_task SET status = 'cancelled', pid = NULL WHERE status IN ('blocked', 'runnable', 'running', 'cancelling')",
			"UPDATE pg_dist_background_job SET state = 'cancelled', finished_at = now() WHERE state IN ('scheduled', 'running', 'cancelling', 'failing')")
	}
	return append(statements, "COMMIT"), nil
}
