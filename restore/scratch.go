package restore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// Scratch is a partial copy of one database for this process alone to read. It has all of the
// catalogs, and reading a relation that was not fetched is an error. Its server loads no
// library and starts no worker, so it reaches nothing, and it ends with this process.
type Scratch struct {
	pg.Install
	// Part is what it has of the database.
	Part plan.PartialDatabase
	// DSN connects to that database as a superuser.
	DSN string

	node   *Node
	server *pg.Child
}

// Scratch takes the place of Replay, Detach and Open for a node whose Spec asks for it. If it
// fails, the caller must Discard the node.
func (n *Node) Scratch(ctx context.Context) (*Scratch, error) {
	if !n.spec.Scratch || n.plan.Partial == nil {
		return nil, errors.New("the node was not prepared as a scratch copy")
	}
	s := &Scratch{Install: n.cluster.Install, node: n}
	s.Part = n.plan.Partial.Databases[slices.IndexFunc(n.plan.Partial.Databases, func(d plan.PartialDatabase) bool { return d.Stays })]
	if err := n.site.claim(ctx); err != nil {
		return nil, explainDisk(err)
	}
	if err := n.rebuild(ctx); err != nil {
		return nil, explainDisk(err)
	}
	user, err := n.admitScratch(ctx, s.Part)
	if err != nil {
		return nil, explainDisk(err)
	}
	if err := n.writeFiles(n.rules()); err != nil {
		return nil, err
	}
	socketDir, _ := n.config.tree.Get("unix_socket_directories")
	settings := n.closedSettings()
	maps.Copy(settings, pg.Settings{
		"unix_socket_directories": socketDir, "port": fmt.Sprint(n.port), "max_worker_processes": "0", "jit": "off",
		"session_replication_role": "replica", "max_wal_senders": "0", "full_page_writes": "off",
		// pg_dump locks every table at once.
		"max_connections": "10", "max_locks_per_transaction": fmt.Sprint(1024 + n.spec.Relations/10),
	})
	if n.plan.Version >= 17 {
		// From this version on, logging in can fire one.
		settings["event_triggers"] = "off"
	}
	if s.server, err = n.cluster.Launch(ctx, settings); err != nil {
		return nil, err
	}
	if err := s.server.AwaitReady(ctx); err != nil {
		s.server.Kill()
		return nil, err
	}
	s.DSN = pg.URL(n.socketDir, n.port, user, s.Part.Name)
	return s, nil
}

// admitScratch ends the prepared transactions of a scratch copy's database, and lets a
// superuser into it. It returns that role's name.
func (n *Node) admitScratch(ctx context.Context, part plan.PartialDatabase) (string, error) {
	d := database{Name: pg.Bytes(part.Name)}
	// OID 10 is the superuser that initdb made.
	out, err := n.run(ctx, d.Name,
		"UPDATE pg_authid SET rolcanlogin = true, rolsuper = true WHERE oid = 10",
		fmt.Sprintf("UPDATE pg_database SET datallowconn = true WHERE oid = %d", part.OID),
		pg.Ask("SELECT "+sharedHex("rolname")+" AS name FROM pg_authid WHERE oid = 10"),
		pg.Ask(preparedQuery))
	if err != nil {
		return "", err
	}
	users, errUsers := answerNames(out, 0)
	prepared, errPrepared := pg.Answer[preparedRow](out, 1)
	if err := errors.Join(errUsers, errPrepared); err != nil {
		return "", err
	}
	n.databases = []database{d}
	if err := n.planSettlements(prepared); err != nil {
		return "", err
	}
	if settlements := n.databases[0].settlements; len(settlements) > 0 {
		_, err = n.run(ctx, d.Name, settlements...)
	}
	return users[0], err
}

// Remove stops the server and deletes the copy.
func (s *Scratch) Remove(ctx context.Context) error {
	s.server.Kill()
	return s.node.Discard(ctx)
}
