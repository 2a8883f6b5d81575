package restore

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// sharesWithGroup reports whether the node's files are to be readable by their group, as the source's were.
func (n *Node) sharesWithGroup() bool { return n.sourceInfo.GroupAccess && !n.spec.Private }

// shareWithGroup gives the files the modes that initdb --allow-group-access does. Keys
// and credentials stay the owner's alone.
func (n *Node) shareWithGroup() error {
	if !n.sharesWithGroup() {
		return nil
	}
	key, _ := n.config.tree.Get("ssl_key_file")
	keytab, _ := n.config.tree.Get("krb_server_keyfile")
	secret := []string{n.path(cmp.Or(key, "server.key")), n.path(cmp.Or(keytab, "krb5.keytab")), n.path(fetchDir), n.path(workDir)}
	for _, tree := range n.site.trees() {
		err := filepath.WalkDir(tree+"/", func(path string, d fs.DirEntry, err error) error {
			private := err == nil && (slices.Contains(secret, path) || d.Name() == lostAndFound || path != tree+"/" && strings.HasPrefix(d.Name(), "."))
			switch {
			case err != nil:
				return err
			case private && d.IsDir():
				return fs.SkipDir
			case private, filepath.Ext(path) == ".key", !d.IsDir() && !d.Type().IsRegular():
				return nil
			}
			info, err := d.Info()
			if err != nil {
				return err
			}
			const ownerReads = 0o500
			// The owner's read and execute bits are copied to the group.
			return os.Chmod(path, info.Mode()|info.Mode()&ownerReads>>3)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
