// Package s3store keeps a repository in AWS S3 or a compatible store.
package s3store

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// minClassed is the size below which colder storage classes bill for it anyway.
const minClassed = 128 << 10

type bucket struct {
	client *s3.Client
	name   string
	prefix string // empty, or ends in a slash
	clock  store.Clock
	config Config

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

func (b *bucket) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	body := &requestBody{r: bytes.NewReader(data)}
	defer body.release()
	in := &s3.PutObjectInput{
		Bucket:        &b.name,
		Key:           aws.String(b.prefix + key),
		Body:          body,
		ContentLength: aws.Int64(int64(len(data))),
	}
	if !b.noConditions.Load() {
		if cond.Absent {
			in.IfNoneMatch = aws.String("*")
		} else if cond.Match != "" {
			in.IfMatch = aws.String(string(cond.Match))
		}
	}
	if in.ServerSideEncryption = types.ServerSideEncryption(b.config.Encryption); b.config.KMSKey != "" {
		in.ServerSideEncryption, in.SSEKMSKeyId = cmp.Or(in.ServerSideEncryption, types.ServerSideEncryptionAwsKms), &b.config.KMSKey
	}
	if cond.Absent && len(data) >= minClassed { // the rest is small, or rewritten all the time
		in.StorageClass = types.StorageClass(b.config.StorageClass)
	}
	useMD5 := b.noCRC.Load()
	addChecksum(in, data, useMD5)
	out, err := b.client.PutObject(ctx, in)
	switch {
	case err == nil:
		return store.Version(aws.ToString(out.ETag)), nil
	case !useMD5 && mayRefuseCRC(err):
		b.noCRC.Store(true)
		return b.Put(ctx, key, data, cond)
	case errorCode(err) == "NotImplemented" && (in.IfNoneMatch != nil || in.IfMatch != nil):
		// If it was the condition that was refused, this is from here on a store
		// that ignores them, which the repository finds out and works around.
		again := *in
		again.IfNoneMatch, again.IfMatch = nil, nil
		body := &requestBody{r: bytes.NewReader(data)}
		defer body.release()
		again.Body = body
		if out, err = b.client.PutObject(ctx, &again); err == nil {
			b.noConditions.Store(true)
			return store.Version(aws.ToString(out.ETag)), nil
		}
	case errorCode(err) == "NoSuchKey" && cond.Match != "":
		return "", fmt.Errorf("%s: %w", key, store.ErrConflict)
	}
	return "", b.explain(key, err)
}

func (b *bucket) List(ctx context.Context, dir string) ([]store.Object, error) {
	var objects []store.Object
	var skimmed []store.Object
	err := b.pages(ctx, dir, nil, func(page *s3.ListObjectsV2Output) {
		for _, o := range page.Contents {
			skimmed = append(skimmed, store.Object{Key: aws.ToString(o.Key), Size: aws.ToInt64(o.Size), Modified: aws.ToTime(o.LastModified)})
		}
		for _, o := range skimmed {
			var ok bool
			if o.Key, ok = strings.CutPrefix(o.Key, b.prefix); ok && o.Key != "" && !strings.HasSuffix(o.Key, "/") { // consoles make "folders"
				objects = append(objects, o)
			}
		}
	}, skimming(&skimmed))
	if err != nil {
		return nil, err
	}
	slices.SortFunc(objects, func(x, y store.Object) int { return strings.Compare(x.Key, y.Key) })
	return objects, nil
}

func (b *bucket) Dirs(ctx context.Context, dir string) ([]string, error) {
	var names []string
	err := b.pages(ctx, dir, aws.String("/"), func(page *s3.ListObjectsV2Output) {
		for _, p := range page.CommonPrefixes {
			names = append(names, strings.TrimSuffix(strings.TrimPrefix(aws.ToString(p.Prefix), b.prefix+dir), "/"))
		}
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// pages visits a whole listing. Only the store's word ends it: an empty page
// does not, and a cut listing with no way to go on is an error.
func (b *bucket) pages(ctx context.Context, dir string, delimiter *string, visit func(*s3.ListObjectsV2Output), options ...func(*s3.Options)) error {
	in := &s3.ListObjectsV2Input{Bucket: &b.name, Prefix: aws.String(b.prefix + dir), Delimiter: delimiter}
	for {
		page, err := b.client.ListObjectsV2(ctx, in, options...)
		if err != nil {
			return b.explain(dir, err)
		}
		if page.IsTruncated == nil {
			return store.Transient(fmt.Errorf("list %s: the answer does not say whether it is complete", dir))
		}
		visit(page)
		if !*page.IsTruncated {
			return nil
		}
		next := aws.ToString(page.NextContinuationToken)
		if next == "" || next == aws.ToString(in.ContinuationToken) {
			return store.Transient(fmt.Errorf("list %s: the store cut the listing short", dir))
		}
		in.ContinuationToken = &next
	}
}
