package s3store

import (
	"context"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// versioning is the part of a bucket that deals with earlier versions and locks.
type versioning struct{ *bucket }

func (b *bucket) Versioning() store.Versioning { return versioning{b} }

// noteVersion takes the version ID of an answer. It is "null" or absent where the
// bucket keeps none.
func (b *bucket) noteVersion(id *string) {
	if text := aws.ToString(id); text != "" && text != "null" {
		b.versioned.Store(true)
	}
}

// needs is explain for a request that few policies allow. It adds the permission's name to a
// denial.
func (b *bucket) needs(permission, key string, err error) error {
	return httpstore.Needs(permission, b.explain(key, err))
}

func (v versioning) Seen() bool { return v.versioned.Load() }

func (v versioning) Enabled(ctx context.Context) (bool, error) {
	out, err := v.client.GetBucketVersioning(ctx, &s3.GetBucketVersioningInput{Bucket: &v.name})
	switch {
	case unsupported(err):
		return false, nil
	case err != nil:
		return false, v.needs("s3:GetBucketVersioning", "", err)
	}
	return out.Status != "", nil
}

// mayKeepVersions reports whether the bucket may keep versions, and remembers the answer. A store
// that will not say is taken to keep them.
func (s stepping) mayKeepVersions(ctx context.Context) bool {
	if s.versioned.Load() {
		return true
	}
	if known := s.versioning.Load(); known != nil {
		return *known
	}
	var enabled bool
	err := s.step(ctx, "ask about versions", 0, func(ctx context.Context) (err error) {
		enabled, err = versioning{s.bucket}.Enabled(ctx)
		return err
	})
	may := enabled || err != nil
	if ctx.Err() == nil && !store.IsTransient(err) {
		s.versioning.Store(&may)
	}
	return may
}

// latestVersions is list by way of the listing of all versions, of which it keeps the current
// ones.
func (s stepping) latestVersions(ctx context.Context, q store.VersionQuery, enough func(httpstore.Contents) bool) (all httpstore.Contents, err error) {
	visited := map[store.VersionCursor]bool{}
	for {
		var page store.VersionPage
		err := s.step(ctx, "list "+q.Prefix, 0, func(ctx context.Context) (err error) {
			page, err = versioning{s.bucket}.ListVersions(ctx, q)
			return err
		})
		if err != nil {
			return httpstore.Contents{}, err
		}
		for _, v := range page.Versions {
			if v.Latest && !v.Deleted {
				all.Objects = append(all.Objects, v.Object)
			}
		}
		all.Dirs = append(all.Dirs, page.Dirs...)
		q.From = page.Next
		if q.From == (store.VersionCursor{}) || enough(all) {
			return all, nil
		}
		if visited[q.From] {
			return httpstore.Contents{}, httpstore.CutShort(q.Prefix)
		}
		visited[q.From] = true
	}
}

func (v versioning) ListVersions(ctx context.Context, q store.VersionQuery) (store.VersionPage, error) {
	in := &s3.ListObjectVersionsInput{Bucket: &v.name, Prefix: aws.String(v.prefix + q.Prefix)}
	if q.Dirs {
		in.Delimiter = aws.String("/")
	}
	if q.From.Key != "" {
		in.KeyMarker = &q.From.Key
	}
	if q.From.ID != "" {
		in.VersionIdMarker = &q.From.ID
	}
	var page store.VersionPage
	out, err := v.client.ListObjectVersions(ctx, in)
	if err != nil {
		return page, v.needs("s3:ListBucketVersions", q.Prefix, err)
	}
	if out.IsTruncated == nil {
		return page, httpstore.MaybeIncomplete(q.Prefix)
	}
	if *out.IsTruncated {
		page.Next = store.VersionCursor{Key: aws.ToString(out.NextKeyMarker), ID: aws.ToString(out.NextVersionIdMarker)}
		if page.Next.Key == "" || page.Next == q.From {
			return store.VersionPage{}, httpstore.CutShort(q.Prefix)
		}
	}

	add := func(key, id *string, version store.ObjectVersion) {
		var ok bool
		version.ID = store.VersionID(aws.ToString(id))
		if written, ok := ulidTime(string(version.ID)); ok && v.is(versity) {
			version.Modified = written
		}
		if version.Key, ok = httpstore.OwnKey(aws.ToString(key), v.prefix); ok {
			page.Versions = append(page.Versions, version)
		}
	}
	for _, o := range out.Versions {
		object := store.Object{Size: aws.ToInt64(o.Size), Modified: aws.ToTime(o.LastModified)}
		add(o.Key, o.VersionId, store.ObjectVersion{Object: object, Latest: aws.ToBool(o.IsLatest)})
	}
	for _, o := range out.DeleteMarkers {
		object := store.Object{Modified: aws.ToTime(o.LastModified)}
		add(o.Key, o.VersionId, store.ObjectVersion{Object: object, Latest: aws.ToBool(o.IsLatest), Deleted: true})
	}
	for _, p := range out.CommonPrefixes {
		page.Dirs = append(page.Dirs, strings.TrimPrefix(aws.ToString(p.Prefix), v.prefix))
	}
	return page, nil
}

func (v versioning) GetVersion(ctx context.Context, key string, id store.VersionID, limit int64) ([]byte, store.Version, error) {
	return v.get(ctx, key, aws.String(string(id)), limit)
}

func (v versioning) ReadVersionAt(ctx context.Context, key string, id store.VersionID, buf []byte, off int64) (int, error) {
	return v.readAt(ctx, key, aws.String(string(id)), buf, off)
}
