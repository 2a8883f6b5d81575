// Package instant runs a data directory whose relations are still in a backup.
//
// A daemon mounts lazy files on base and on each tablespace, which are called its trees, and fills
// them. The sparse files lie in a hidden directory under each mount, where no server looks. Once they
// are full they are moved up, so that the directory is a plain one when the mounts are gone.
package instant

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// In the data directory.
const (
	// StateDir has what other processes see of the daemon. It is there until the directory is a plain one.
	StateDir   = ".tidemark-instant"
	statusFile = StateDir + "/status"
	// While pausedFile exists, pages are fetched only when they are asked for.
	pausedFile = StateDir + "/paused"

	// BaseDir is the first tree.
	BaseDir = "base"
)

// In each tree, under its mount.
const (
	// HiddenDir has the tree's files until they are full. The first tree's is then renamed to fullDir.
	HiddenDir = ".tidemark-lazy"
	fullDir   = ".tidemark-full"

	// filesDir and ownerFile are in HiddenDir. The first tree's also has specFile and the lazy set's state.
	filesDir  = "files"
	ownerFile = "owner"
	specFile  = "spec.json"
)

// Spec says which backup a directory is filled from.
type Spec struct {
	// ID is the recovery's.
	ID string `json:"id"`

	Repository string             `json:"repository"`
	Formation  repo.FormationName `json:"formation"`
	Node       repo.NodeName      `json:"node"`
	System     wal.SystemID       `json:"system"`
	Backup     repo.BackupID      `json:"backup"`
	Jobs       int                `json:"jobs"`

	// Trees are the directories that are mounted. Those within the data directory are relative to it.
	Trees []string `json:"trees"`
}

// readSpec reads the spec from one of the hidden directories of an unmounted data directory.
func readSpec(pgdata, hidden string) (spec Spec, err error) {
	data, err := smallfile.Read(filepath.Join(pgdata, BaseDir, hidden, specFile), smallfile.Note)
	if err != nil {
		return spec, err
	}
	if json.Unmarshal(data, &spec) != nil || len(spec.Trees) == 0 || spec.Trees[0] != BaseDir {
		return spec, fmt.Errorf("%w: %s cannot be read", lazy.ErrState, specFile)
	}
	return spec, nil
}

// treePath returns where one of a spec's trees is.
func treePath(pgdata, tree string) string {
	if filepath.IsAbs(tree) {
		return tree
	}
	return filepath.Join(pgdata, tree)
}

// Is reports whether a data directory is an instant fork's, and not yet a plain one. StateDir alone does
// not show that, since pg_basebackup carries it into its copies, which have all their pages.
func Is(pgdata string) bool {
	if !exists(filepath.Join(pgdata, StateDir)) {
		return false
	}
	if _, running := daemonOf(pgdata); running || len(Mounts(pgdata)) > 0 {
		return true
	}
	return exists(filepath.Join(pgdata, BaseDir, HiddenDir)) || exists(filepath.Join(pgdata, BaseDir, fullDir))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// StartFilling has a directory's daemon fetch every page, from now on and after each start.
func StartFilling(pgdata string) error {
	err := os.Remove(filepath.Join(pgdata, pausedFile))
	if err == nil {
		err = pg.SyncDir(filepath.Join(pgdata, StateDir))
	}
	// A directory that is full loses StateDir at any moment.
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
