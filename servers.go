package tidemark

import (
	"context"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/restore"
)

type (
	// Fill has the State of an instant fork's node, how many bytes of its Total are Done, and the Error
	// of its last fetch if that has failed.
	Fill = instant.Fill
	// FillState is what is happening to an instant fork's files.
	FillState = instant.State
)

// The states of a Fill.
const (
	Filling   = instant.Filling
	OnDemand  = instant.OnDemand
	Full      = instant.Full
	Unmounted = instant.Unmounted
	Broken    = instant.Broken
)

// FillOf says how full a node on this host is. One that is no instant fork's is Full.
func FillOf(node RecoveredNode) Fill { return instant.Inspect(node.PGData) }

// Stop shuts down a recovered node on this host, and unmounts it if it is an instant fork's. Its
// directories can then be removed like any others. If it was not full, its backup is kept from
// expiring until the time that FillOf gives.
func Stop(ctx context.Context, node RecoveredNode) error { return restore.Stop(ctx, "", node) }

// Start starts a recovered node on this host, unless it runs. An instant fork's node is mounted first,
// which takes this repository unless it is full. With fill set, it fetches every page from now on.
func (r *Repository) Start(ctx context.Context, node RecoveredNode, fill bool) error {
	a := r.access()
	servers := recovery.Servers{Nodes: []recovery.Server{{Node: node}}, Connect: recovery.Connector{Self: a.Program(), Access: a.Lend()}}
	notes, err := servers.Start(ctx, fill)
	for _, note := range notes {
		a.Config().Log.Warn(note)
	}
	return err
}
