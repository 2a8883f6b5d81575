// Package s3store keeps a repository in AWS S3 or a compatible store.
package s3store

import (
	"context"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// bucket is the Store for one prefix of an S3 bucket.
type bucket struct {
	client *s3.Client
	name   string
	// prefix is empty, or ends in a slash.
	prefix string
	clock  store.Clock
	config Config

	credentials *credentials

	// Each of these is set once the store has shown that it lacks the feature.
	noBatchDelete atomic.Bool
	noConditions  atomic.Bool
	noCRC         atomic.Bool
	// noQuotes means that the ETag in If-Match must have no quotes around it.
	noQuotes atomic.Bool

	// matched is set once the store has accepted an If-Match.
	matched atomic.Bool
	// versioned is set once an answer has named a version.
	versioned atomic.Bool
	// server is the Server header of the store's answers.
	server atomic.Pointer[string]
	// versioning says whether the bucket may keep versions. It is nil until the store has been asked.
	versioning atomic.Pointer[bool]
}

// stepping is a bucket with a way to make each request of its longer calls.
type stepping struct {
	*bucket
	step store.Step
}

func (b *bucket) InSteps(step store.Step) store.Store { return stepping{b, step} }

func (b *bucket) List(ctx context.Context, dir string) ([]store.Object, error) {
	return stepping{b, store.Once}.List(ctx, dir)
}

func (b *bucket) Dirs(ctx context.Context, dir string) ([]string, error) {
	return stepping{b, store.Once}.Dirs(ctx, dir)
}

func (b *bucket) Delete(ctx context.Context, keys []string) error {
	return stepping{b, store.Once}.Delete(ctx, keys)
}

func (b *bucket) String() string      { return strings.TrimSuffix("s3://"+b.name+"/"+b.prefix, "/") }
func (b *bucket) Clock() *store.Clock { return &b.clock }

func (b *bucket) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	return b.get(ctx, key, nil, limit)
}

func (b *bucket) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	return b.readAt(ctx, key, nil, buf, off)
}

// fetch begins a download, of the current version unless another is named.
func (b *bucket) fetch(ctx context.Context, key string, version, span *string) (*s3.GetObjectOutput, error) {
	out, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key), VersionId: version, Range: span})
	switch {
	case err != nil && version != nil:
		return nil, b.needs("s3:GetObjectVersion", key, err)
	case err != nil:
		return nil, b.explain(key, err)
	}
	b.noteVersion(out.VersionId)
	return out, nil
}

func (b *bucket) get(ctx context.Context, key string, version *string, limit int64) ([]byte, store.Version, error) {
	out, err := b.fetch(ctx, key, version, nil)
	if err != nil {
		return nil, "", err
	}
	defer out.Body.Close()
	data, err := download(key, out).Whole(limit)
	if err != nil {
		return nil, "", err
	}
	return data, store.Version(aws.ToString(out.ETag)), nil
}

func (b *bucket) readAt(ctx context.Context, key string, version *string, buf []byte, off int64) (int, error) {
	if len(buf) == 0 {
		return 0, nil
	}
	out, err := b.fetch(ctx, key, version, aws.String(httpstore.Range(buf, off)))
	if err != nil {
		return 0, err
	}
	defer out.Body.Close()
	return download(key, out).Fill(buf, off)
}

func download(key string, out *s3.GetObjectOutput) httpstore.Download {
	d := httpstore.Download{Key: key, Body: out.Body, Length: -1, Ranged: out.ContentRange != nil}
	if out.ContentLength != nil {
		d.Length = *out.ContentLength
	}
	return d
}
