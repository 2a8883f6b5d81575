package restore

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file keeps a standby out of its primary's tablespaces. wal-fetch takes the
// primary's path out of the WAL that it can reach, and no one can do that to WAL
// which is streamed. On the primary's own host the standby is therefore not
// allowed to make links: it stops instead, and wal-fetch mends the WAL at its
// next start.

const (
	linksDir = "pg_tblspc"
	// openLinksCommand is run by the server when it is promoted.
	openLinksCommand = "chmod u+w " + linksDir
)

// besidePrimary reports whether the node will follow a server on this host.
func (n *Node) besidePrimary() bool {
	here, _ := os.Hostname()
	source, err := pg.ParseSource(n.spec.Standby.Primary)
	if n.sourceInfo.Host == here || n.spec.Standby.Primary == "" || err != nil {
		return n.sourceInfo.Host == here
	}
	return slices.ContainsFunc(source.Hosts(), func(h pg.Host) bool {
		return h.Socket() || h.Name == "localhost" || h.Name == here || isLocalAddress(net.ParseIP(h.Name))
	})
}

// isLocalAddress reports whether an address is one of this host's.
func isLocalAddress(ip net.IP) bool {
	own, _ := net.InterfaceAddrs()
	return ip.IsLoopback() || slices.ContainsFunc(own, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(ip)
	})
}

// closeLinks makes pg_tblspc read-only, so that the server cannot link a new tablespace.
func closeLinks(pgdata string) error { return os.Chmod(filepath.Join(pgdata, linksDir), 0o500) }

// openLinks undoes closeLinks, and reports whether there was anything to undo.
func openLinks(pgdata string) bool {
	dir := filepath.Join(pgdata, linksDir)
	info, err := os.Lstat(dir)
	return err == nil && info.IsDir() && info.Mode()&0o200 == 0 && os.Chmod(dir, info.Mode()|0o200) == nil
}

// PlaceTablespace gives a new tablespace a directory within a standby's own,
// unless it has a place already.
func PlaceTablespace(pgdata string, oid wal.OID) error {
	if _, err := os.Lstat(filepath.Join(pgdata, linksDir, fmt.Sprint(oid))); err == nil {
		return nil
	}
	closed := openLinks(pgdata)
	_, err := (&site{dir: pgdata}).tablespace(oid)
	if closed {
		err = errors.Join(err, closeLinks(pgdata))
	}
	return err
}
