package restore

import (
	"context"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file decides where a node listens.

// sourcePlace is where the source listened.
type sourcePlace struct {
	listen, sockets string
	socketsSet      bool
}

// readPlace returns where the source listened. A private node takes over none of it.
func (n *Node) readPlace() sourcePlace {
	if n.spec.Private {
		return sourcePlace{socketsSet: true}
	}
	was := sourcePlace{listen: "localhost"}
	if listen, ok := n.config.tree.Get("listen_addresses"); ok {
		was.listen = listen
	}
	was.sockets, was.socketsSet = n.config.tree.Get("unix_socket_directories")
	return was
}

// place sets the node's port, socket directory and listen addresses, and notes the source's addresses that
// this host does not have.
func (n *Node) place(ctx context.Context, was sourcePlace) error {
	tree := n.config.tree
	n.socketDir = n.chooseSockets(ctx, was.sockets, was.socketsSet)
	if n.socketDir == "" {
		dir, err := n.cluster.User.MkdirForSockets(ctx, socketPrefix)
		if err != nil {
			return err
		}
		n.socketDir = dir
		n.site.sockets = dir
	}
	if n.socketDir == n.cluster.Dir && n.sharesWithGroup() {
		// The group can enter the data directory, so the socket itself must keep it out.
		tree.Set("unix_socket_permissions", "0700")
	}
	tree.Set("port", strconv.Itoa(n.port))
	tree.Set("unix_socket_directories", `"`+strings.ReplaceAll(n.socketDir, `"`, `""`)+`"`)
	listen := n.chooseListen(was.listen)
	tree.Set("listen_addresses", listen)

	foreign := slices.DeleteFunc(listenAddresses(listen), func(address string) bool {
		ip := net.ParseIP(address)
		return ip == nil || ip.IsUnspecified() || isLocalAddress(ip) || address == n.spec.Address
	})
	if len(foreign) > 0 && !n.userSets("listen_addresses") {
		n.noteDifference(SettingDiffers, []string{"listen_addresses"}, "the server cannot listen on the source's %s, which this host does not have", listed(foreign))
	}
	return nil
}

// chooseListen returns the node's listen_addresses. It never opens a copy wider than its source was, unless
// the copy must be reached from another host.
func (n *Node) chooseListen(source string) string {
	addresses := []string{loopback}
	switch {
	case n.spec.Address != "" && n.spec.Address != loopback && (n.spec.Fork || source != "*"):
		addresses = append(addresses, n.spec.Address)
	case strings.TrimSpace(source) == "" && n.spec.Address == "":
		return ""
	}
	if !n.spec.Fork {
		// A restore replaces the source, so it goes on serving clients at the source's addresses.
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

// listenAddresses splits a value of listen_addresses.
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

// chooseSockets returns the directory for the socket, or "" if one must be made. It keeps a system directory
// that the source used, where clients look by default. Any other may have been closed to others, so the
// copy's socket goes where only its owner can reach it.
func (n *Node) chooseSockets(ctx context.Context, source string, set bool) string {
	for _, dir := range []string{"/var/run/postgresql", "/run/postgresql", "/tmp"} {
		used := slices.ContainsFunc(strings.Split(source, ","), func(d string) bool { return filepath.Clean(strings.Trim(d, ` "`)) == dir })
		if (used || !set && n.sourceInfo.Socket) && n.cluster.User.Can(ctx, "-w", dir) {
			return dir
		}
	}
	if len(n.cluster.Dir) <= pg.MaxSocketDir && (!n.spec.Private || n.spec.Scratch) && !strings.Contains(n.cluster.Dir, ",") {
		return n.cluster.Dir
	}
	return ""
}
