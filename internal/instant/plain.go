package instant

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// This file makes a full directory a plain one. Renaming the first tree's hidden directory decides
// that, and every later step can be repeated after a crash.

// decideFull marks a directory as full. All its pages must be durable.
func decideFull(base *os.Root) error {
	if err := errors.Join(base.Chmod(".", openMode), base.Rename(HiddenDir, fullDir)); err != nil {
		return err
	}
	return syncDir(base, ".")
}

// makeTreePlain moves a tree's files out of its hidden directory, and then removes that and the guards.
func makeTreePlain(tree *os.Root) error {
	for _, hidden := range []string{HiddenDir, fullDir} {
		if err := moveUp(tree, filepath.Join(hidden, filesDir)); err != nil {
			return err
		}
	}
	for _, name := range []string{recoveryGuard, configurationGuard, HiddenDir, fullDir} {
		if err := tree.RemoveAll(name); err != nil {
			return err
		}
	}
	return syncDir(tree, ".")
}

// moveUp moves what is in a directory to the top of its tree, which takes over its mode.
func moveUp(tree *os.Root, dir string) error {
	info, err := tree.Stat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	entries, err := fs.ReadDir(tree.FS(), dir)
	if err = errors.Join(err, tree.Chmod(".", info.Mode().Perm())); err != nil {
		return err
	}
	for _, e := range entries {
		if err := tree.Rename(filepath.Join(dir, e.Name()), e.Name()); err != nil {
			return err
		}
	}
	return errors.Join(syncDir(tree, dir), syncDir(tree, "."))
}

func syncDir(root *os.Root, name string) error {
	dir, err := root.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// finishPlain takes the steps that a daemon has left undone, in a full directory that is not mounted.
// It does nothing to any other.
func finishPlain(pgdata string) error {
	if !Is(pgdata) || exists(filepath.Join(pgdata, BaseDir, HiddenDir)) {
		return nil
	}
	spec, err := readSpec(pgdata, fullDir)
	if errors.Is(err, fs.ErrNotExist) {
		// Only the last step removes the spec.
		spec.Trees = []string{BaseDir}
	} else if err != nil {
		return err
	}
	for _, tree := range slices.Backward(spec.Trees) {
		root, err := os.OpenRoot(treePath(pgdata, tree))
		if err != nil {
			return err
		}
		if err := errors.Join(makeTreePlain(root), root.Close()); err != nil {
			return err
		}
	}
	return os.RemoveAll(filepath.Join(pgdata, StateDir))
}
