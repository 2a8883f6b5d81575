package s3store

import (
	"context"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func (s stepping) Dirs(ctx context.Context, dir string) ([]string, error) {
	var names []string
	err := s.pages(ctx, dir, s3.ListObjectsV2Input{Delimiter: aws.String("/")}, func(page *s3.ListObjectsV2Output) bool {
		for _, p := range page.CommonPrefixes {
			names = append(names, strings.TrimSuffix(strings.TrimPrefix(aws.ToString(p.Prefix), s.prefix+dir), "/"))
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	names = slices.Compact(names)
	if len(names) == 0 || !s.listsEmptied(ctx) {
		return names, nil
	}
	return s.withoutEmptied(ctx, dir, names)
}

// listsEmptied reports whether a directory may be listed when all of its objects are
// gone. MinIO does that for as long as it has their delete markers.
func (s stepping) listsEmptied(ctx context.Context) bool {
	if s.versioned.Load() {
		return true
	}
	if known := s.lingering.Load(); known != nil {
		return *known
	}
	var enabled bool
	err := s.step(ctx, "ask about versions", 0, func(ctx context.Context) (err error) {
		enabled, err = versioning{s.bucket}.Enabled(ctx)
		return err
	})
	mayLinger := enabled || err != nil
	if ctx.Err() == nil && !store.IsTransient(err) {
		s.lingering.Store(&mayLinger)
	}
	return mayLinger
}

func (s stepping) withoutEmptied(ctx context.Context, dir string, names []string) ([]string, error) {
	filled := make([]bool, len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, name := range names {
		g.Go(func() error {
			return s.pages(ctx, dir+name+"/", s3.ListObjectsV2Input{MaxKeys: aws.Int32(1)}, func(page *s3.ListObjectsV2Output) bool {
				filled[i] = slices.ContainsFunc(page.Contents, func(o types.Object) bool {
					_, ok := s.ownKey(aws.ToString(o.Key))
					return ok
				})
				return !filled[i]
			})
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	var kept []string
	for i, name := range names {
		if filled[i] {
			kept = append(kept, name)
		}
	}
	return kept, nil
}
