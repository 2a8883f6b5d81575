package citus

import (
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// nowhere is the address of a node group without a node. As a socket directory it
// fails at once, with no look-up on the network.
const nowhere = "/nonexistent/left-out-by-tidemark"

// Address is where a recovered node listens.
type Address struct {
	Host string `json:"Host"`
	Port int    `json:"Port"`
}

// Placement puts a recovered node in a node group.
type Placement struct {
	catalog.NodeGroup
	Address
	// State is what the node found in the database. It is nil where only the plan puts the
	// node in the group: another run rebuilds the node, or it no longer has the database.
	State *State `json:"State"`
	// Lost is set if the node no longer has the database.
	Lost bool `json:"Lost"`
}

// Addresses is where the nodes of a recovered formation are.
type Addresses []Placement

// candidates returns the nodes that may be a member of a database's cluster. Several can be in
// the member's group, since a node may have a stale copy of the database. A node that still
// has the database is preferred, and then one whose own metadata lists the member at the same
// address.
func (all Addresses) candidates(database string, m repo.Member) Addresses {
	found := slices.DeleteFunc(slices.Clone(all), func(p Placement) bool { return p.NodeGroup != catalog.NodeGroup{Database: database, Group: m.Group} })
	for _, better := range []func(Placement) bool{
		func(p Placement) bool { return !p.Lost },
		func(p Placement) bool { return p.State != nil && slices.Contains(p.State.Members, m) },
	} {
		if slices.ContainsFunc(found, better) {
			found = slices.DeleteFunc(found, func(p Placement) bool { return !better(p) })
		}
	}
	if len(found) > 1 && found[0].Lost {
		return found[:1]
	}
	return found
}

// Detachment is what makes one database of a recovered node part of the recovered formation.
type Detachment struct {
	Statements []string
	Notes      []string
}

func (d *Detachment) notef(format string, args ...any) {
	d.Notes = append(d.Notes, fmt.Sprintf(format, args...))
}

// Detach points the database's metadata at the recovered nodes. None of the
// source's addresses is left, whatever is missing.
func (s State) Detach(addresses Addresses, self Address, vacant []catalog.NodeGroup, fork bool) (Detachment, error) {
	d := Detachment{Statements: []string{
		"BEGIN",
		"DELETE FROM pg_dist_poolinfo",
		"DELETE FROM pg_dist_node WHERE noderole <> 'primary'",
		// A node that was listed as localhost logged in to itself by the row for
		// that. Under its new name it needs one of its own.
		fmt.Sprintf("INSERT INTO pg_dist_authinfo SELECT n.nodeid, a.rolename, a.authinfo FROM pg_dist_authinfo a, pg_dist_node n "+
			"WHERE a.nodeid = -1 AND n.groupid = %d AND (n.nodename = 'localhost' OR NOT EXISTS (SELECT FROM pg_dist_authinfo WHERE nodeid = 0 AND rolename = a.rolename)) "+
			"ON CONFLICT DO NOTHING", s.Group),
		fmt.Sprintf("UPDATE pg_dist_node SET nodename = '%s/' || nodeid", nowhere),
	}}
	for _, m := range s.Members {
		worker := catalog.Worker{NodeGroup: catalog.NodeGroup{Database: s.Database, Group: m.Group}, Address: catalog.Address(m)}
		found := addresses.candidates(s.Database, m)
		if m.Group == s.Group {
			found = Addresses{{NodeGroup: s.NodeGroup, Address: self, State: &s}}
		}
		switch {
		case len(found) > 1:
			return d, fmt.Errorf("several nodes are group %d of database %s; give each Citus cluster a formation of its own", m.Group, s.Database)
		case len(found) == 1:
			d.Statements = append(d.Statements, fmt.Sprintf("UPDATE pg_dist_node SET nodename = %s, nodeport = %d WHERE groupid = %d",
				pg.QuoteLiteral(found[0].Host), found[0].Port, m.Group))
			if s.Group == 0 {
				s.handleMember(&d, worker, found[0])
			}
		case s.Group == 0 && !slices.Contains(vacant, worker.NodeGroup):
			return d, fmt.Errorf("%s was part of the formation at the target, and no agent protected it; choose another time, or pass --without %s", worker, worker.Address)
		}
	}
	if fork && s.HasJobs {
		d.Statements = append(d.Statements,
			"UPDATE pg_dist_background_task SET status = 'cancelled', pid = NULL WHERE status IN ('blocked', 'runnable', 'running', 'cancelling')",
			"UPDATE pg_dist_background_job SET state = 'cancelled', finished_at = now() WHERE state IN ('scheduled', 'running', 'cancelling', 'failing')")
	}
	d.Statements = append(d.Statements, "COMMIT")

	// A node's metadata and its tables are in one log, so the source lacked these shards too.
	if len(s.Missing) > 0 {
		d.notef("database %s lacks %d shards that Citus places on it, such as %s, as its source did; queries that need them will fail", s.Database, len(s.Missing), s.Missing[0])
	}
	coordinator := addresses.candidates(s.Database, repo.Member{})
	if len(s.Leftovers) > 0 && s.Group != 0 && (len(coordinator) == 0 || coordinator[0].State == nil) {
		d.notef("database %s has what a shard move or split has left: %s; drop whatever of it citus_cleanup_orphaned_resources() does not", s.Database, nameLeftovers(s.Leftovers))
	}
	return d, nil
}

// handleMember adds what a coordinator does about one of its members: a note if the member has
// lost the database, and the clean-up of its leftovers if it has any.
func (s State) handleMember(d *Detachment, worker catalog.Worker, p Placement) {
	switch {
	case p.Lost:
		d.notef("%s did not have that database, or Citus in it, at the target; queries that need its shards will fail, as they did on the source", worker)
	case p.State == nil || len(p.State.Leftovers) == 0:
	case s.HasCleanup:
		d.Statements = append(d.Statements, recordLeftovers(p.Group, p.State.Leftovers))
		d.notef("%s has what a shard move or split has left, which Citus's clean-up removes: %s", worker, nameLeftovers(p.State.Leftovers))
	default:
		d.notef("%s has what a shard move or split has left, which you should drop: %s", worker, nameLeftovers(p.State.Leftovers))
	}
}
