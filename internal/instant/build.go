package instant

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Builder lays out a new directory. Its daemon does not fill it until StartFilling is called.
type Builder struct {
	pgdata string
	user   pg.User
	spec   Spec

	state *os.Root
	set   *lazy.Builder
	// roots has each tree's files directory.
	roots []*os.Root
}

// NewBuilder begins in a data directory that has no base yet, for a manifest with these packs.
func NewBuilder(pgdata string, user pg.User, spec Spec, packs []repo.Pack) (b *Builder, err error) {
	b = &Builder{pgdata: pgdata, user: user, spec: spec}
	for _, dir := range []string{StateDir, BaseDir} {
		if err := user.Mkdir(filepath.Join(pgdata, dir)); err != nil {
			return nil, err
		}
	}
	for _, name := range []string{statusFile, pausedFile} {
		if err := user.WriteScratch(filepath.Join(pgdata, name), ""); err != nil {
			return nil, err
		}
	}
	if _, err = b.Tree(filepath.Join(pgdata, BaseDir)); err != nil {
		return nil, err
	}
	if b.state, err = os.OpenRoot(filepath.Join(pgdata, BaseDir, HiddenDir)); err != nil {
		return nil, err
	}
	b.set, err = lazy.NewBuilder(b.state, packs)
	return b, err
}

// Tree makes a directory one of the trees, unless it is. It returns the root in which the caller is to
// make that directory's files. The Builder closes that.
func (b *Builder) Tree(dir string) (*os.Root, error) {
	name := dir
	if relative, err := filepath.Rel(b.pgdata, dir); err == nil && filepath.IsLocal(relative) {
		name = relative
	}
	if at := slices.Index(b.spec.Trees, name); at >= 0 {
		return b.roots[at], nil
	}
	// The hidden directory stays this process's, so that the server's user cannot choose what a daemon
	// of root's reads and mounts.
	hidden := filepath.Join(dir, HiddenDir)
	if err := os.Mkdir(hidden, 0o700); err != nil {
		return nil, err
	}
	err := errors.Join(os.WriteFile(filepath.Join(hidden, ownerFile), []byte(mountName(b.pgdata)), 0o600), b.user.Mkdir(filepath.Join(hidden, filesDir)))
	if err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(filepath.Join(hidden, filesDir))
	if err == nil {
		b.spec.Trees = append(b.spec.Trees, name)
		b.roots = append(b.roots, root)
	}
	return root, err
}

// Has reports whether a root is a tree's.
func (b *Builder) Has(root *os.Root) bool { return slices.Contains(b.roots, root) }

// Add leaves a file's pages in the backup. The caller makes it a sparse file of its size.
func (b *Builder) Add(root *os.Root, name string, f repo.File) error {
	return b.set.Add(slices.Index(b.roots, root), name, f)
}

// Close writes down what has been added, and closes the roots.
func (b *Builder) Close() error {
	defer b.state.Close()
	for _, root := range b.roots {
		_ = root.Close()
	}
	data, err := json.Marshal(b.spec)
	return errors.Join(err, b.set.Close(), b.state.WriteFile(specFile, data, 0o600))
}
