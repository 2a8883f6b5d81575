package s3store

import (
	"context"

	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

func (s stepping) Dirs(ctx context.Context, dir string) ([]string, error) {
	list := httpstore.Lister(s.list)
	names, err := list.Dirs(ctx, dir)
	// MinIO lists a directory for as long as it has the delete markers of its objects.
	if len(names) == 0 || !s.is(seaweedFS) && !s.mayKeepVersions(ctx) {
		return names, err
	}
	return list.Filled(ctx, dir, names)
}
