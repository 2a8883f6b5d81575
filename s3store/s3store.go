// Package s3store keeps a repository in AWS S3 or a compatible store.
package s3store

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/internal/store"
)

type bucket struct {
	client *s3.Client
	name   string
	prefix string // empty, or ends in a slash
	clock  store.Clock
	config Config

	credentials credentials

	// Set once the store has said that it lacks the feature.
	noBatchDelete atomic.Bool
	noConditions  atomic.Bool
	noCRC         atomic.Bool
}

func (b *bucket) String() string      { return strings.TrimSuffix("s3://"+b.name+"/"+b.prefix, "/") }
func (b *bucket) Clock() *store.Clock { return &b.clock }

func (b *bucket) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	out, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key)})
	if err != nil {
		return nil, "", b.explain(key, err)
	}
	defer out.Body.Close()
	size := aws.ToInt64(out.ContentLength)
	if size > limit {
		return nil, "", fmt.Errorf("%s: %w", key, store.ErrTooLarge)
	}
	buf := bytes.NewBuffer(make([]byte, 0, max(size, 0)+bytes.MinRead))
	if _, err := buf.ReadFrom(io.LimitReader(out.Body, limit+1)); err != nil {
		return nil, "", store.Transient(fmt.Errorf("%s: %w", key, err))
	}
	if int64(buf.Len()) > limit {
		return nil, "", fmt.Errorf("%s: %w", key, store.ErrTooLarge)
	}
	return buf.Bytes(), store.Version(aws.ToString(out.ETag)), nil
}

func (b *bucket) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	if len(buf) == 0 {
		return 0, nil
	}
	out, err := b.client.GetObject(ctx, &s3.GetObjectInput{
		Bucket: &b.name,
		Key:    aws.String(b.prefix + key),
		Range:  aws.String(fmt.Sprintf("bytes=%d-%d", off, off+int64(len(buf))-1)),
	})
	if err != nil {
		return 0, b.explain(key, err)
	}
	defer out.Body.Close()
	if off > 0 && out.ContentRange == nil {
		return 0, fmt.Errorf("%s: the store ignored a ranged read, which Tidemark needs", key)
	}
	n, err := io.ReadFull(out.Body, buf)
	switch {
	case err == nil:
		return n, nil
	case out.ContentLength != nil && *out.ContentLength == int64(n):
		return n, fmt.Errorf("%s: %w", key, store.ErrShort)
	}
	return n, store.Transient(fmt.Errorf("%s: %w", key, err))
}
