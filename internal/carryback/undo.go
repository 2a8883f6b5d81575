package carryback

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shell"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file writes the `tidemark undo` commands that other outputs point to.

// UndoCommand is the command that shows the plan for undoing one transaction.
type UndoCommand struct {
	Node     repo.NodeName `json:"node"`
	Timeline wal.Timeline  `json:"timeline"`
	XID      wal.XID       `json:"xid"`
	Command  string        `json:"command"`
}

// UndoCommands returns a command for each transaction of some events that undo can reach. Each
// has --dry-run, and none has a password. They are only advice, so if the repository cannot be
// read for them there are none.
func UndoCommands(ctx context.Context, a *access.Access, events []drops.Event) []UndoCommand {
	// Undo does not read a repository as of the past.
	if len(events) == 0 || !a.Config().AsOf.IsZero() {
		return nil
	}
	stored, err := a.Formation(ctx)
	if err != nil {
		return nil
	}
	f, err := catalog.LoadFormation(ctx, stored)
	if err != nil {
		return nil
	}
	options := a.Flags(stored.Repo.String())
	if stored.Name != "default" {
		options = append(options, "--formation", string(stored.Name))
	}

	var commands []UndoCommand
	seen := map[UndoCommand]bool{}
	sources := map[*catalog.Node]string{}
	for _, e := range events {
		c := UndoCommand{Node: e.Node, Timeline: e.Timeline, XID: e.XID}
		n := liveNode(f, e)
		if seen[c] || n == nil {
			continue
		}
		seen[c] = true
		if sources[n] == "" {
			sources[n] = lastAddress(ctx, n)
		}
		words := []string{"tidemark", "undo", "--xid", fmt.Sprint(e.XID)}
		if len(f.Nodes) > 1 {
			words = append(words, "--node", string(e.Node))
		}
		c.Command = shell.Words(slices.Concat(words, options, []string{"--source", sources[n], "--dry-run"}))
		commands = append(commands, c)
	}
	return commands
}

// liveNode returns the node through which an event is undone. It is nil for an event that an
// upgrade, a restore or a failover has left behind, whose number may be another's by now.
func liveNode(f *catalog.Formation, e drops.Event) *catalog.Node {
	n, err := f.Node(e.Node)
	if err != nil || n.Current() == nil {
		return nil
	}
	system, _ := drops.Origin(e)
	if n.Current().System.ID != system || !n.Current().History.Includes(e.Timeline, e.LSN+1) {
		return nil
	}
	coordinator := catalog.NodeGroup{Database: e.Database, Group: 0}
	for _, other := range f.Nodes {
		if e.Distributed && other.Retired == nil && slices.Contains(other.NodeGroups(), coordinator) {
			return other
		}
	}
	return n
}

// lastAddress returns a connection string for where a node's newest backup found it, or a
// word for the reader to replace.
func lastAddress(ctx context.Context, n *catalog.Node) string {
	const unknown = "CONNINFO"
	if n.Current() == nil || len(n.Current().System.Backups) == 0 {
		return unknown
	}
	system := n.Current().System
	newest := slices.MaxFunc(system.Backups, func(a, b repo.Backup) int { return a.Finished.Compare(b.Finished) })
	info, err := system.SourceInfo(newest.ID).Need(ctx)
	if err != nil {
		return unknown
	}
	server := restore.Result{User: info.User, SourceHost: info.Host, SourcePort: info.Port}
	// A Host that equals the Socket stands for a connection through the socket.
	if !info.Socket {
		server.Host = info.Host
	}
	return liveServer(server, "", cmp.Or(info.Database, "postgres"))
}

// PrintUndo lists commands under a sentence that says what they are for.
func PrintUndo(w io.Writer, what string, commands []UndoCommand) {
	if len(commands) == 0 {
		return
	}
	fmt.Fprintf(w, "\nTo undo %s on the live server and keep the work since, see the plan, and then leave --dry-run out:\n", what)
	for _, c := range commands {
		fmt.Fprintf(w, "  %s\n", c.Command)
	}
}
