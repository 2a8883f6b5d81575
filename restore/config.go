package restore

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// configuration is what the node is to open with. Until then it runs with a minimal one.
type configuration struct {
	tree       *pgconf.Tree
	hba, ident string
	// ownerOnly shuts out all but the server's own user, whatever hba says.
	ownerOnly bool
}

// locationSettings are the settings that say where the source listens, or where its files are.
var locationSettings = []string{
	"data_directory", "config_file", "hba_file", "ident_file", "external_pid_file", "stats_temp_directory",
	"port", "listen_addresses", "unix_socket_directories", "bonjour", "citus.local_hostname",
}

// pathSettings are the settings that are kept only if they name a path within the data directory.
var pathSettings = []string{
	"log_directory", "log_filename", "krb_server_keyfile", "ssl_cert_file", "ssl_key_file", "ssl_ca_file",
	"ssl_crl_file", "ssl_crl_dir", "ssl_dh_params_file", "pgaudit.log_directory",
}

// defaultLimits are PostgreSQL's defaults for the limits that it records in the WAL.
var defaultLimits = map[string]int{"max_connections": 100, "max_worker_processes": 8, "max_wal_senders": 10, "max_locks_per_transaction": 64}

// configure works out a configuration that is the source's, within the node's own
// directory, with nothing that leads back to the source or that this host cannot take.
func (n *Node) configure(ctx context.Context) error {
	tree, err := n.loadSettings()
	if err != nil {
		return err
	}
	n.config = configuration{tree: tree}
	n.noteLosses()
	n.noteLostIncludes(tree)
	n.readRules()
	if err := n.adapt(ctx); err != nil {
		return err
	}
	if err := n.fit(ctx); err != nil {
		return err
	}
	n.origins = n.originLimit(tree)
	return n.writeMinimal()
}

// raiseLimits calls set for each limit, such as max_connections, that is lower in tree than the greatest
// value that the WAL shows.
func (n *Node) raiseLimits(tree *pgconf.Tree, set func(pgconf.Setting)) {
	for name, limit := range n.plan.Limits.Settings() {
		have := defaultLimits[name]
		if text, ok := tree.Get(name); ok {
			have, _ = strconv.Atoi(text)
		}
		if have < *limit {
			set(pgconf.Setting{Name: name, Value: strconv.Itoa(*limit)})
		}
	}
}

// isSourceOnly reports whether a setting is not carried over, because it reaches outside the server or says
// where the source is.
func isSourceOnly(name string) bool {
	return pgconf.ConnectsOut(name) || slices.Contains(locationSettings, name)
}

// adapt changes the settings that must differ from the source's, and then applies those of --set.
func (n *Node) adapt(ctx context.Context) error {
	tree := n.config.tree
	was := n.readPlace()
	if names, _ := tree.Get("synchronous_standby_names"); names != "" && !n.spec.Fork && !n.userSets("synchronous_standby_names") {
		n.noteDifference(SettingDiffers, []string{"synchronous_standby_names"},
			"synchronous_standby_names (%s) is cleared so that commits do not hang; set it again once they are back", names)
	}
	_, passphrase := tree.Get("ssl_passphrase_command")
	tree.Remove(isSourceOnly)
	if err := n.adaptTLS(passphrase); err != nil {
		return err
	}
	n.dropOutsidePaths()
	if err := n.place(ctx, was); err != nil {
		return err
	}

	libraries, _ := tree.Get(pgconf.SharedLibraries)
	if n.spec.Fork {
		tree.Set("cluster_name", n.spec.Name+"/"+string(n.spec.Node))
		tree.Unset("pg_partman_bgw.dbname")
		if strings.Contains(libraries, "timescaledb") {
			tree.Set("timescaledb.max_background_workers", "0")
		}
	}
	if n.spec.Standby != nil {
		n.raiseLimits(tree, tree.Adopt)
		n.leaveRoomForOrigins(tree)
		if err := n.follow(ctx, tree); err != nil {
			return err
		}
	}
	for _, s := range n.spec.Settings {
		tree.Set(s.Name, s.Value)
	}

	listen, _ := tree.Get("listen_addresses")
	n.host = n.reachAt(listen)
	if name, needed := n.localHostname(listen); needed && !n.userSets("citus.local_hostname") && strings.Contains(libraries, "citus") {
		tree.Set("citus.local_hostname", name)
	}
	return nil
}

// userSets reports whether --set names a setting.
func (n *Node) userSets(name string) bool {
	return slices.ContainsFunc(n.spec.Settings, func(s pgconf.Setting) bool { return s.Name == name })
}

// dropOutsidePaths removes the settings that name files which are not the node's own.
func (n *Node) dropOutsidePaths() {
	var dropped []string
	for _, name := range pathSettings {
		if value, _ := n.config.tree.Get(name); value != "" && !filepath.IsLocal(value) {
			n.config.tree.Unset(name)
			if !n.userSets(name) {
				dropped = append(dropped, name)
			}
		}
	}
	if len(dropped) > 0 {
		n.noteDifference(SettingDiffers, dropped, "these settings named places outside the data directory, and have their defaults: %s", listed(dropped))
	}
}

// writeConfiguration replaces the minimal configuration by the node's own. The last
// file to be written is the one that has kept the server from being started.
func (n *Node) writeConfiguration() error {
	texts := n.config.tree.Files()
	auto := texts[pgconf.AutoFile]
	delete(texts, pgconf.AutoFile)
	if n.spec.Instant != nil {
		texts[pgconf.MainFile] += instant.GuardSetting
	}
	if err := errors.Join(n.writeFiles(texts), n.writeFiles(n.rules())); err != nil {
		return err
	}
	return n.writeFiles(map[string]string{pgconf.AutoFile: auto})
}

// writeFiles writes texts into the data directory, each under its key.
func (n *Node) writeFiles(texts map[string]string) error {
	for name, text := range texts {
		if err := n.cluster.User.WriteFile(n.path(name), []byte(text)); err != nil {
			return err
		}
	}
	return nil
}
