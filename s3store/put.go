package s3store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// Put implements store.Store. Where a refusal may come from a known quirk of a store, it sends the
// request again in another form, and remembers the forms that the store needs.
func (b *bucket) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	useMD5 := b.noCRC.Load()
	conditional := cond != (store.Condition{}) && !b.noConditions.Load()
	settled := b.matched.Load()
	noQuotes := b.noQuotes.Load()
	send := func() (*s3.PutObjectOutput, error) {
		in := b.putInput(key, len(data), cond, conditional)
		if in.IfMatch != nil && noQuotes {
			in.IfMatch = aws.String(unquoted(cond.Match))
		}
		addChecksum(in, data, useMD5)
		body := httpstore.Lend(data)
		defer body.Release()
		in.Body = body
		return b.client.PutObject(ctx, in)
	}

	out, err := send()
	if !useMD5 && mayRefuseCRC(err) {
		useMD5 = true
		out, err = send()
	}
	if conditional && errorCode(err) == "NotImplemented" {
		// If it was the condition that was refused, this is from here on a store
		// that ignores them, which the repository finds out and works around.
		conditional = false
		if out, err = send(); err == nil {
			b.noConditions.Store(true)
		}
	}
	if errorCode(err) == "PreconditionFailed" && cond.Match != "" && !settled {
		// Ceph 16 compares the header with an ETag that has no quotes.
		if current, failure := b.currentVersion(ctx, key); failure != nil {
			return "", failure
		} else if unquoted(current) == unquoted(cond.Match) {
			noQuotes = true
			out, err = send()
		}
	}
	if errorCode(err) == "PreconditionFailed" && cond.Absent && b.versioned.Load() {
		// versitygw takes a delete marker for an object.
		if current, failure := b.currentVersion(ctx, key); failure != nil {
			return "", failure
		} else if current == "" {
			conditional = false
			out, err = send()
		}
	}
	switch {
	case errorCode(err) == "NoSuchKey" && cond.Match != "":
		return "", fmt.Errorf("%s: %w", key, store.ErrConflict)
	case err != nil:
		return "", b.explain(key, err)
	}
	// Only a success with MD5 shows that it was the CRC that the store refused.
	if useMD5 {
		b.noCRC.Store(true)
	}
	if conditional && cond.Match != "" {
		b.noQuotes.Store(noQuotes)
		b.matched.Store(true)
	}
	b.noteVersion(out.VersionId)
	return store.Version(aws.ToString(out.ETag)), nil
}

func unquoted(v store.Version) string { return strings.Trim(string(v), `"`) }

// currentVersion is empty for an object that does not exist. It asks with a GET,
// since the answer to a HEAD has no room for the reason of a refusal.
func (b *bucket) currentVersion(ctx context.Context, key string) (store.Version, error) {
	out, err := b.fetch(ctx, key, nil, nil)
	if errors.Is(err, store.ErrNotFound) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer out.Body.Close()
	return store.Version(aws.ToString(out.ETag)), nil
}

// putInput returns a request that lacks only its body and checksum.
func (b *bucket) putInput(key string, size int, cond store.Condition, conditional bool) *s3.PutObjectInput {
	in := &s3.PutObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key), ContentLength: aws.Int64(int64(size))}
	if conditional && cond.Absent {
		in.IfNoneMatch = aws.String("*")
	} else if conditional {
		in.IfMatch = aws.String(string(cond.Match))
	}
	in.ServerSideEncryption = types.ServerSideEncryption(b.config.Encryption)
	if b.config.KMSKey != "" {
		in.ServerSideEncryption = cmp.Or(in.ServerSideEncryption, types.ServerSideEncryptionAwsKms)
		in.SSEKMSKeyId = &b.config.KMSKey
	}
	if httpstore.Classed(size, cond) {
		in.StorageClass = types.StorageClass(b.config.StorageClass)
	}
	return in
}
