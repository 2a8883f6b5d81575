package catalog

import (
	"context"
	"errors"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// maxReloads bounds how often a reader starts again because expiry was quicker.
const maxReloads = 10

// DespiteExpiry runs a function that reads the formation's objects without a hold. If it misses one, and a backup has
// expired since the formation was loaded, the formation is loaded afresh and the function runs again. Nothing
// else may use the formation meanwhile.
func DespiteExpiry[T any](ctx context.Context, f *Formation, read func() (T, error)) (T, error) {
	for reloads := 0; ; reloads++ {
		result, err := read()
		var gap *GapError
		if reloads == maxReloads || !repo.IsMissing(err) && !errors.As(err, &gap) {
			return result, err
		}
		fresh, errLoad := SkimFormation(ctx, f.Formation)
		if errLoad != nil {
			return result, err
		}
		left := fresh.BackupIDs()
		if !slices.ContainsFunc(f.BackupIDs(), func(id repo.BackupID) bool { return !slices.Contains(left, id) }) {
			return result, err
		}
		*f = *fresh
	}
}

// BackupIDs lists the backups of all nodes.
func (f *Formation) BackupIDs() (ids []repo.BackupID) {
	for _, n := range f.Nodes {
		for _, s := range n.Systems {
			for _, b := range s.Backups {
				ids = append(ids, b.ID)
			}
		}
	}
	return ids
}
