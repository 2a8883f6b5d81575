package restore

import (
	"cmp"
	"maps"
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

// requiredSettings are the settings that a server must never start without: it would delete the
// commits' timestamps, or write WAL that pg_rewind cannot use.
var requiredSettings = []string{"track_commit_timestamp", "wal_log_hints"}

// replaySettings are the other settings that replay takes from the node's own configuration.
var replaySettings = []string{
	// These make it faster.
	"max_wal_size", "checkpoint_timeout", "recovery_prefetch", "maintenance_io_concurrency",
	// These are how a user gets past damage.
	"ignore_invalid_pages", "ignore_checksum_failure", "zero_damaged_pages",
}

// writeMinimal puts the minimal configuration in the place of the source's.
func (n *Node) writeMinimal() error {
	tree := n.config.tree
	var lines []*pgconf.Line
	for _, name := range slices.Concat(requiredSettings, replaySettings) {
		if line := tree.Find(name); line != nil {
			lines = append(lines, line)
		}
	}
	if n.plan.Libraries {
		lines = append(lines, n.librarySettings()...)
	}
	text := n.baseSettings()
	// The first change to a page after a checkpoint carries all of it, so replay reads next to
	// nothing. Prefetching would read such pages in vain.
	if images, _ := tree.Get("full_page_writes"); n.plan.Version >= 15 && cmp.Or(strings.ToLower(images), "on") == "on" {
		text += pgconf.Setting{Name: "recovery_prefetch", Value: "off"}.Line()
	}
	text += pgconf.Text(lines)
	if buffers, _ := tree.Get("shared_buffers"); pgconf.Bytes(buffers) > 0 {
		text += pgconf.Setting{Name: "shared_buffers", Value: megabytes(min(pgconf.Bytes(buffers), n.memory()/4))}.Line()
	}
	if err := n.writeFiles(map[string]string{pgconf.AutoFile: lockLines}); err != nil {
		return err
	}
	return n.writeFiles(map[string]string{pgconf.MainFile: text, hbaFile: noAccess, identFile: ""})
}

// baseSettings returns the lines that replace those of PostgreSQL's defaults that would not do for this node.
// Later lines may override them.
func (n *Node) baseSettings() string {
	const usualMin, usualMax = 80 << 20, 1 << 30
	least := 2 * int64(n.plan.SegmentSize)
	settings := map[string]string{
		"min_wal_size": megabytes(max(usualMin, least)), "max_wal_size": megabytes(max(usualMax, least)), "superuser_reserved_connections": "0",
	}
	// A limit above the source's would go into the WAL, and stop the standbys that follow.
	// Only a standby and prepared transactions need all the room that the source had.
	for name, limit := range n.plan.Limits.Settings() {
		settings[name] = strconv.Itoa(min(*limit, defaultLimits[name]))
		if n.spec.Standby != nil || n.plan.Limits.PreparedTransactions > 0 {
			settings[name] = strconv.Itoa(*limit)
		}
	}
	if level, _ := n.config.tree.Get("wal_level"); strings.EqualFold(level, "logical") {
		settings["wal_level"] = level
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		text.WriteString(pgconf.Setting{Name: name, Value: settings[name]}.Line())
	}
	return text.String()
}

// librarySettings returns the lines that load and configure extensions, for those that must replay their own
// WAL records.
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
	if n.kept != nil {
		// A kept directory must stay worth keeping, even after a crash.
		s["fsync"] = "on"
	}
	return s
}
