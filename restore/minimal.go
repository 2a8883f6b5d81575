package restore

import (
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// This file has the configuration under which a node is replayed and detached. It takes
// next to nothing from the source's, so that nothing in that can stand in the way.

// lockLines are postgresql.auto.conf until the node is open. With nowhere to
// listen, a server that someone starts by hand refuses to run.
const lockLines = "# Tidemark has not finished with this directory.\nlisten_addresses = ''\nunix_socket_directories = ''\n"

// carried are the settings that replay does take from the node's own configuration.
var carried = []string{
	// Without these, something would be lost from the data or from its WAL.
	"track_commit_timestamp", "wal_log_hints",
	// These make it faster.
	"max_wal_size", "checkpoint_timeout", "recovery_prefetch", "maintenance_io_concurrency",
	// These are how a user gets past damage.
	"ignore_invalid_pages", "ignore_checksum_failure", "zero_damaged_pages",
}

// writeMinimal puts the minimal configuration in the place of the source's.
func (n *Node) writeMinimal() error {
	tree := n.config.tree
	var lines []*pgconf.Line
	for _, name := range carried {
		if line := tree.Find(name); line != nil {
			lines = append(lines, line)
		}
	}
	if line := tree.Find("wal_level"); line != nil && strings.EqualFold(line.Value, "logical") {
		lines = append(lines, line)
	}
	if n.plan.Libraries {
		lines = append(lines, n.librarySettings()...)
	}
	text := pgconf.Text(lines)
	if buffers, _ := tree.Get("shared_buffers"); pgconf.Bytes(buffers) > 0 {
		text += pgconf.Setting{Name: "shared_buffers", Value: megabytes(min(pgconf.Bytes(buffers), n.memory()/4))}.Line()
	}
	if err := n.writeFiles(map[string]string{pgconf.AutoFile: lockLines}); err != nil {
		return err
	}
	return n.writeFiles(map[string]string{pgconf.MainFile: text, hbaFile: noAccess, identFile: ""})
}

// librarySettings load the extensions that must replay their own records.
func (n *Node) librarySettings() []*pgconf.Line {
	chosen, source := n.config.tree.Lines()
	return slices.DeleteFunc(append(source, chosen...), func(line *pgconf.Line) bool {
		return line.Name != pgconf.SharedLibraries && line.Name != "dynamic_library_path" && !strings.Contains(line.Name, ".")
	})
}

// closedSettings keep a server that is not yet detached from listening, from
// loading anything that starts background work, and from waiting for the disk.
func (n *Node) closedSettings() pg.Settings {
	s := pg.Settings{
		"listen_addresses": "", "autovacuum": "off", "max_logical_replication_workers": "0", pgconf.SharedLibraries: "",
		"lc_messages": "C", "fsync": "off", "wal_keep_size": strconv.Itoa(4 * int(n.plan.SegmentSize>>20)),
		n.originsSetting(): strconv.Itoa(max(n.origins, replayOrigins)),
	}
	if n.kept != nil { // its directory stays worth keeping, whatever happens
		s["fsync"] = "on"
	}
	// Only prepared transactions, with their locks, need the room that the source had.
	if limits := n.plan.Limits; limits.PreparedTransactions > 0 {
		for name, limit := range limits.Settings() {
			s[name] = strconv.Itoa(*limit)
		}
	}
	return s
}
