package instant

import (
	"errors"
	"fmt"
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

// makePlain moves every tree's files out of its hidden directory, and then removes those and the guards.
// It runs each tree's move through a function, which is given the tree's place in the list.
func makePlain(trees []*os.Root, around func(tree int, move func() error) error) error {
	base := trees[0]
	baseFiles := filepath.Join(fullDir, filesDir)
	_, err := base.Lstat(baseFiles)
	moving := !errors.Is(err, fs.ErrNotExist)
	for i, tree := range trees[1:] {
		// Until the first tree's files have been moved, each tablespace keeps its hidden directory.
		if _, err := tree.Lstat(HiddenDir); err != nil && moving {
			return errMissingTree(tree.Name(), err)
		}
		if err := around(1+i, func() error { return moveUp(tree, filepath.Join(HiddenDir, filesDir)) }); err != nil {
			return err
		}
	}
	return around(0, func() error {
		if err := moveUp(base, baseFiles); err != nil {
			return err
		}
		if err := base.RemoveAll(baseFiles); err != nil {
			return err
		}
		if err := syncDir(base, fullDir); err != nil && moving {
			return err
		}
		// The first tree goes last, since it has the list of the others.
		for _, tree := range slices.Backward(trees) {
			if err := tidy(tree); err != nil {
				return err
			}
		}
		return nil
	})
}

func errMissingTree(dir string, cause error) error {
	return fmt.Errorf("%s lacks the fork's files (%w); check that its disk is mounted", dir, cause)
}

// tidy removes the guards and the hidden directory of a tree whose files have been moved.
func tidy(tree *os.Root) error {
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
	if !exists(filepath.Join(pgdata, StateDir)) || exists(filepath.Join(pgdata, BaseDir, HiddenDir)) {
		return nil
	}
	spec, err := readSpec(pgdata, fullDir)
	if errors.Is(err, fs.ErrNotExist) {
		// Only the last step removes the spec.
		spec.Trees = []string{BaseDir}
	} else if err != nil {
		return err
	}
	var trees []*os.Root
	for _, tree := range spec.Trees {
		root, err := os.OpenRoot(treePath(pgdata, tree))
		if err != nil {
			return errMissingTree(treePath(pgdata, tree), err)
		}
		defer root.Close()
		trees = append(trees, root)
	}
	if err := makePlain(trees, func(_ int, move func() error) error { return move() }); err != nil {
		return err
	}
	return os.RemoveAll(filepath.Join(pgdata, StateDir))
}
