package restore

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// This file decides who may connect to the recovered node. It never admits anyone whom the source kept out.

const (
	hbaFile   = "pg_hba.conf"
	identFile = "pg_ident.conf"
	// setAsideSuffix ends the names under which the source's two files are kept when they are not used.
	setAsideSuffix = ".source"

	noAccess = "local all all reject\n"
)

// guardLibraries are the libraries that hide data or take rights away.
var guardLibraries = []string{"sepgsql", "anon", "set_user", "supautils"}

// readRules reads the source's pg_hba.conf and pg_ident.conf, with the files that they include written into
// them.
func (n *Node) readRules() {
	c := &n.config
	if captured := n.source.atTarget(); len(captured.HBA) > 0 {
		c.hba = string(captured.HBA)
		c.ident = string(captured.Ident)
		return
	}
	// Where the source names another file, the one that initdb left is not in use.
	flatten := func(setting, usual string) (string, error) {
		name, _ := c.tree.Get(setting)
		return pgconf.FlattenAuth(&n.source.Files, cmp.Or(name, usual))
	}
	var err error
	if c.hba, err = flatten("hba_file", hbaFile); err != nil {
		n.admitOwnerOnly("the source's pg_hba.conf is not all in the backup")
	}
	c.ident, _ = flatten("ident_file", identFile)
}

// admitOwnerOnly shuts out everyone but the server's own user on the socket.
func (n *Node) admitOwnerOnly(reason string) {
	if n.spec.Private {
		return
	}
	n.config.ownerOnly = true
	n.noteDifference(AccessDiffers, []string{hbaFile}, "only the system user %s is admitted, on the socket, because %s; to admit others, edit the node's pg_hba.conf, beside which is what there is of the source's",
		n.cluster.User.Name, reason)
}

// rules returns the contents of the node's client authentication files, by file name.
func (n *Node) rules() map[string]string {
	c := n.config
	switch {
	case n.spec.Private:
		// Trust is safe here, because the socket is in a directory that is closed to others.
		return map[string]string{hbaFile: "local all all trust\n", identFile: ""}
	case !c.ownerOnly:
		return map[string]string{hbaFile: c.hba, identFile: c.ident}
	}
	var ident strings.Builder
	roles := append([]string{n.sourceInfo.User, n.cluster.User.Name}, n.superusers...)
	for _, role := range slices.Compact(slices.Sorted(slices.Values(roles))) {
		if !strings.ContainsAny(role, "\"\n\r\\") && !strings.HasPrefix(role, "/") {
			ident.WriteString(`owner "` + n.cluster.User.Name + `" "` + role + "\"\n")
		}
	}
	return map[string]string{
		hbaFile: "local all all peer map=owner\nlocal replication all peer map=owner\n", identFile: ident.String(),
		hbaFile + setAsideSuffix: c.hba, identFile + setAsideSuffix: c.ident,
	}
}
