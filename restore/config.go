package restore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// lockLines end postgresql.auto.conf until the node is open. With nowhere to
// listen, a server that someone starts by hand refuses to run.
const lockLines = "# Tidemark has not finished with this directory.\nlisten_addresses = ''\nunix_socket_directories = ''\n"

// placed are the settings that say where the source is, or where its files are.
var placed = []string{
	"data_directory", "config_file", "hba_file", "ident_file", "external_pid_file", "stats_temp_directory",
	"port", "listen_addresses", "unix_socket_directories", "bonjour", "citus.local_hostname",
}

// paths are the settings that are kept only if they stay within the directory.
var paths = []string{
	"log_directory", "log_filename", "krb_server_keyfile", "ssl_cert_file", "ssl_key_file", "ssl_ca_file",
	"ssl_crl_file", "ssl_crl_dir", "ssl_dh_params_file", "pgaudit.log_directory",
}

var defaultLimits = map[string]int{"max_connections": 100, "max_worker_processes": 8, "max_wal_senders": 10, "max_locks_per_transaction": 64}

// configure gives the node a configuration that is the source's, within its own
// directory and with nothing that leads back to the source.
func (n *Node) configure(ctx context.Context) error {
	root, err := os.OpenRoot(n.cluster.Dir)
	if err != nil {
		return err
	}
	defer root.Close()
	files := pgconf.LocalFiles{Open: func(path string) (*os.File, error) {
		if !filepath.IsLocal(path) {
			return nil, fmt.Errorf("%s is outside the data directory", path)
		}
		return root.Open(path)
	}}
	var captured pgconf.Captured
	if data, err := root.ReadFile(pgconf.CapturedPath); err == nil {
		if err := json.Unmarshal(data, &captured); err != nil {
			return fmt.Errorf("read the captured configuration: %w", err)
		}
	}
	tree, err := pgconf.LoadTree(files)
	if err != nil {
		return err
	}
	hba, ident := n.authFiles(files, tree, captured)
	tree.Comment("Set by Tidemark when it recovered this server.")
	for _, s := range captured.Settings {
		if _, have := tree.Get(s.Name); pgconf.ValidName(s.Name) && (s.Outside || !have) {
			tree.Set(s.Name, s.Value)
		}
	}
	if len(tree.Dropped) > 0 && len(captured.Settings) == 0 {
		n.notef("the source's settings in %s could not be carried over", strings.Join(tree.Dropped, ", "))
	}
	if err := n.adapt(ctx, tree, captured); err != nil {
		return err
	}

	texts := tree.Files()
	texts[pgconf.AutoFile] += lockLines
	texts["pg_hba.conf"], texts["pg_ident.conf"] = hba, ident
	for name, text := range texts {
		if err := n.cluster.User.WriteFile(n.path(name), []byte(text)); err != nil {
			return err
		}
	}
	return n.checkSettings(ctx)
}

// adapt changes what must differ from the source.
func (n *Node) adapt(ctx context.Context, tree *pgconf.Tree, captured pgconf.Captured) error {
	listen, listenSet := tree.Get("listen_addresses")
	if !listenSet {
		listen = "localhost"
	}
	sockets, socketsSet := tree.Get("unix_socket_directories")
	if n.spec.Private {
		listen, sockets, socketsSet = "", "", true
	}
	if names, _ := tree.Get("synchronous_standby_names"); names != "" && !n.spec.Fork {
		if !slices.ContainsFunc(n.spec.Settings, func(s pgconf.Setting) bool { return s.Name == "synchronous_standby_names" }) {
			n.notef("synchronous_standby_names (%s) is cleared so that commits do not hang; set it again once they are back", names)
		}
	}
	_, passphrase := tree.Get("ssl_passphrase_command")
	tree.Remove(func(name string) bool { return pgconf.Reaches(name) || slices.Contains(placed, name) })
	for _, name := range paths {
		if value, _ := tree.Get(name); value != "" && !filepath.IsLocal(value) {
			tree.Remove(func(other string) bool { return other == name })
		}
	}
	if err := n.adaptTLS(tree, captured, passphrase); err != nil {
		return err
	}

	if n.socketDir = n.chooseSockets(ctx, sockets, socketsSet); n.socketDir == "" {
		dir, err := n.cluster.User.MkdirForSockets(ctx, socketPrefix)
		if err != nil {
			return err
		}
		n.socketDir, n.site.sockets = dir, dir
	}
	tree.Set("port", strconv.Itoa(n.port))
	tree.Set("unix_socket_directories", `"`+strings.ReplaceAll(n.socketDir, `"`, `""`)+`"`)
	tree.Set("listen_addresses", n.chooseListen(listen))
	for name, limit := range n.plan.Limits.Settings() {
		have := defaultLimits[name]
		if text, ok := tree.Get(name); ok {
			have, _ = strconv.Atoi(text)
		}
		if have < *limit {
			tree.Set(name, strconv.Itoa(*limit))
		}
	}
	libraries, _ := tree.Get("shared_preload_libraries")
	if n.spec.Fork {
		tree.Set("cluster_name", n.spec.Name+"/"+string(n.spec.Node))
		tree.Remove(func(name string) bool { return name == "pg_partman_bgw.dbname" })
		if strings.Contains(libraries, "timescaledb") {
			tree.Set("timescaledb.max_background_workers", "0")
		}
	}
	if n.spec.Standby != nil {
		if err := n.follow(ctx, tree); err != nil {
			return err
		}
	}
	for _, s := range n.spec.Settings {
		tree.Set(s.Name, s.Value)
	}
	n.origins = defaultOrigins
	if text, ok := tree.Get(n.originsSetting()); ok {
		n.origins, _ = strconv.Atoi(text)
	}

	listen, _ = tree.Get("listen_addresses")
	n.host = n.reachAt(listen)
	_, chosen := tree.Get("citus.local_hostname") // by --set, since the source's is gone
	if name, needed := n.localHostname(listen); needed && !chosen && strings.Contains(libraries, "citus") {
		tree.Set("citus.local_hostname", name)
	}
	return nil
}

// chooseListen never opens a copy wider than its source was, unless it must be
// reached from another host.
func (n *Node) chooseListen(source string) string {
	addresses := []string{loopback}
	switch {
	case n.spec.Address != "" && n.spec.Address != loopback && (n.spec.Fork || source != "*"):
		addresses = append(addresses, n.spec.Address)
	case strings.TrimSpace(source) == "" && n.spec.Address == "":
		return ""
	}
	if !n.spec.Fork { // the formation itself goes on serving its clients
		for address := range strings.SplitSeq(source, ",") {
			address = strings.TrimSpace(address)
			if address == "*" || address == "0.0.0.0" {
				return source
			}
			if address != "" && address != "localhost" && !slices.Contains(addresses, address) {
				addresses = append(addresses, address)
			}
		}
	}
	return strings.Join(addresses, ",")
}

func listenAddresses(listen string) []string {
	return strings.FieldsFunc(listen, func(r rune) bool { return r == ',' || r == ' ' })
}

// reachAt returns where to connect to a server that listens as given.
func (n *Node) reachAt(listen string) string {
	addresses := listenAddresses(listen)
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(addresses, func(a string) bool { return slices.Contains(wanted, a) })
	}
	switch {
	case len(addresses) == 0:
		return n.socketDir
	case n.spec.Address != "" && has("*", "0.0.0.0", n.spec.Address):
		return n.spec.Address
	case has("*", "0.0.0.0", "localhost", loopback):
		return loopback
	}
	return addresses[0]
}

// chooseSockets keeps a system directory that the source used, where clients
// look by default. Any other may have been closed to others, so the copy's
// socket goes where only its owner can reach it.
func (n *Node) chooseSockets(ctx context.Context, source string, set bool) string {
	for _, dir := range []string{"/var/run/postgresql", "/run/postgresql", "/tmp"} {
		used := slices.ContainsFunc(strings.Split(source, ","), func(d string) bool { return filepath.Clean(strings.Trim(d, ` "`)) == dir })
		if (used || !set && n.facts.Socket) && n.cluster.User.Can(ctx, "-w", dir) {
			return dir
		}
	}
	if len(n.cluster.Dir) <= pg.MaxSocketDir && !n.spec.Private && !strings.Contains(n.cluster.Dir, ",") {
		return n.cluster.Dir
	}
	return ""
}

// authFiles returns pg_hba.conf and pg_ident.conf, each standing alone.
func (n *Node) authFiles(files pgconf.Files, tree *pgconf.Tree, captured pgconf.Captured) (hba, ident string) {
	if n.spec.Private { // the socket is in a directory that is closed to others
		return "local all all trust\n", ""
	}
	if len(captured.HBA) > 0 {
		return string(captured.HBA), string(captured.Ident)
	}
	// Where the source names another file, the one that initdb left is not in use.
	flatten := func(setting, usual string) (string, error) {
		name, _ := tree.Get(setting)
		return pgconf.FlattenAuth(files, cmp.Or(name, usual))
	}
	hba, err := flatten("hba_file", "pg_hba.conf")
	if err != nil {
		n.notef("the source's pg_hba.conf is not all in the backup, so only local peers are admitted; edit %s", n.path("pg_hba.conf"))
		n.facts.Socket, n.facts.User = true, n.cluster.User.Name
		return "local all all peer\nlocal replication all peer\n", ""
	}
	ident, _ = flatten("ident_file", "pg_ident.conf")
	return hba, ident
}

// checkSettings has the server read its configuration, so that a bad setting is
// found before the replay and not after it.
func (n *Node) checkSettings(ctx context.Context) error {
	out, err := n.cluster.Command(ctx, "postgres", "-D", n.cluster.Dir, "-C", "port").CombinedOutput()
	if err != nil {
		return fmt.Errorf("PostgreSQL rejects the configuration: %s; correct it with --set name=value", pg.LastWords(string(out)))
	}
	return nil
}

// unlock takes the lockLines away.
func (n *Node) unlock() error {
	text, err := os.ReadFile(n.path(pgconf.AutoFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return n.cluster.User.WriteFile(n.path(pgconf.AutoFile), []byte(strings.Replace(string(text), lockLines, "", 1)))
}
