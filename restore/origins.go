package restore

import (
	"os"
	"strconv"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

const (
	// defaultOrigins is PostgreSQL's default for the limit on replication origins.
	defaultOrigins = 10

	// replayOrigins is the least room that replay has for replication origins.
	// The WAL does not tell when the source raised its limit on them.
	replayOrigins = 1000
)

// originsSetting names the limit on origins whose progress the server keeps.
func (n *Node) originsSetting() string {
	if n.plan.Version < 18 {
		return "max_replication_slots"
	}
	return "max_active_replication_origins"
}

// originLimit reads that limit from a configuration.
func (n *Node) originLimit(tree *pgconf.Tree) int {
	text, ok := tree.Get(n.originsSetting())
	if !ok {
		return defaultOrigins
	}
	limit, _ := strconv.Atoi(text)
	return limit
}

// leaveRoomForOrigins gives a standby the room that replay has. It replays under its own configuration, and
// would stop for good at the first origin beyond that.
func (n *Node) leaveRoomForOrigins(tree *pgconf.Tree) {
	if name := n.originsSetting(); n.originLimit(tree) < replayOrigins && !n.userSets(name) {
		n.noteDifference(SettingDiffers, []string{name}, "%s is raised to %d, so that the standby does not stop if its primary gets more subscriptions", name, replayOrigins)
		tree.Set(name, strconv.Itoa(replayOrigins))
	}
}

// fitOrigins raises the node's own limit to the origins that replay has left.
// With more than that, the server does not start.
func (n *Node) fitOrigins() error {
	// The file has a magic number and a checksum (frame), and for each origin its ID and position (entry).
	const frame, entry = 8, 16
	state, err := os.Stat(n.path("pg_logical", "replorigin_checkpoint"))
	if err != nil {
		return err
	}
	name := n.originsSetting()
	origins := int(state.Size()-frame) / entry
	if origins > n.origins && !n.userSets(name) {
		n.noteDifference(SettingDiffers, []string{name}, "%s is raised to %d, the number of replication origins in use; a new subscription needs more", name, origins)
		n.config.tree.Set(name, strconv.Itoa(origins))
	}
	return nil
}
