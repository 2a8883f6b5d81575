package recovery

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file stops, starts and looks at the nodes of a finished recovery, wherever they are.

// Server is a rebuilt node, and where it is.
type Server struct {
	// Host is nil for a server on this host.
	Host *Host
	Node restore.Result
}

// Servers are the nodes of one recovery.
type Servers struct {
	// ID is the recovery's, or empty for any.
	ID      string
	Nodes   []Server
	Connect Connector
}

// Stop shuts every server down, and unmounts an instant fork.
func (s Servers) Stop(ctx context.Context) error {
	_, err := s.each(ctx, order{Step: stepStop})
	return err
}

// Start starts the servers that do not run, and returns what the user should know. An instant fork needs
// the Connector's Access. With fill set, it fetches every page from now on.
func (s Servers) Start(ctx context.Context, fill bool) (notes []string, err error) {
	replies, err := s.each(ctx, order{Step: stepStart, Access: s.Connect.Access, Fill: fill})
	for i, m := range replies {
		if m.Note != "" {
			notes = append(notes, fmt.Sprintf("node %s: %s", s.Nodes[i].Node.Name, m.Note))
		}
	}
	return notes, err
}

// Inspect says how each node is. It has nil for one whose host does not answer.
func (s Servers) Inspect(ctx context.Context) ([]*restore.Condition, error) {
	replies, err := s.each(ctx, order{Step: stepInspect})
	conditions := make([]*restore.Condition, len(replies))
	for i, m := range replies {
		conditions[i] = m.Condition
	}
	return conditions, err
}

// each gives all nodes an order at once. One that fails does not keep it from the others.
func (s Servers) each(ctx context.Context, o order) ([]reply, error) {
	replies := make([]reply, len(s.Nodes))
	failures := make([]error, len(s.Nodes))
	var all sync.WaitGroup
	for i, server := range s.Nodes {
		own := o
		own.ID = s.ID
		own.Node = &server.Node
		all.Go(func() {
			var err error
			if server.Host == nil {
				replies[i], err = control(ctx, own, s.Connect.Self)
			} else {
				replies[i], err = s.Connect.ask(ctx, *server.Host, own)
			}
			if err != nil {
				failures[i] = fmt.Errorf("node %s: %w", server.Node.Name, err)
			}
		})
	}
	all.Wait()
	return replies, errors.Join(failures...)
}

// control carries out an order about a rebuilt node on this host, where program is the tidemark command.
func control(ctx context.Context, o order, program string) (m reply, err error) {
	switch o.Step {
	case stepStop:
		err = restore.Stop(ctx, o.ID, *o.Node)
	case stepStart:
		m.Note, err = restore.Start(ctx, o.ID, *o.Node, instant.Launcher{Program: program, Access: o.Access}, o.Fill)
	case stepInspect:
		m.Condition = new(restore.Inspect(o.ID, *o.Node))
	default:
		err = fmt.Errorf("unexpected step %q", o.Step)
	}
	return m, err
}
