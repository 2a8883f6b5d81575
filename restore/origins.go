package restore

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

const (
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

// fitOrigins raises the node's own limit to the origins that replay has left.
// With more than that, the server does not start.
func (n *Node) fitOrigins() error {
	const frame, entry = 8, 16 // a magic number and a checksum; an origin and its position
	state, err := os.Stat(n.path("pg_logical", "replorigin_checkpoint"))
	if err != nil {
		return err
	}
	name, origins := n.originsSetting(), int(state.Size()-frame)/entry
	if origins <= n.origins || slices.ContainsFunc(n.spec.Settings, func(s pgconf.Setting) bool { return s.Name == name }) {
		return nil
	}
	text, err := os.ReadFile(n.path(pgconf.AutoFile))
	if err != nil {
		return err
	}
	n.notef("%s is raised to %d, the number of replication origins in use; a new subscription needs more", name, origins)
	line := pgconf.Setting{Name: name, Value: strconv.Itoa(origins)}.Line()
	return n.cluster.User.WriteFile(n.path(pgconf.AutoFile), []byte(strings.Replace(string(text), lockLines, line+lockLines, 1)))
}
