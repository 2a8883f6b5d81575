package s3store

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// maxDelete is the most keys that S3 takes in one request.
const maxDelete = 1000

// lockWords are how stores say that retention protects an object. Most use the
// code that any refusal has.
var lockWords = regexp.MustCompile(`(?i)object ?lock|(^|\s)(locked|worm|retention|legal hold)(\s|[.,]?$)`)

func isLocked(err error) bool {
	var api smithy.APIError
	return errors.As(err, &api) && lockWords.MatchString(api.ErrorCode()+" "+api.ErrorMessage())
}

func (b *bucket) Delete(ctx context.Context, keys []string) error {
	var locked []string
	// settle returns the error unless it is one that leaves the rest to be deleted.
	settle := func(key string, err error) error {
		if isLocked(err) {
			locked = append(locked, key)
		} else if err != nil && errorCode(err) != "NoSuchKey" {
			return b.explain(key, err)
		}
		return nil
	}
	for batch := range slices.Chunk(keys, maxDelete) {
		if done, err := b.deleteBatch(ctx, batch, settle); err != nil {
			return err
		} else if done {
			continue
		}
		for _, key := range batch {
			_, err := b.client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key)})
			if err := settle(key, err); err != nil {
				return err
			}
		}
	}
	if len(locked) > 0 {
		return &store.LockedError{Keys: locked}
	}
	return nil
}

// deleteBatch reports false if the keys must be deleted one by one instead.
func (b *bucket) deleteBatch(ctx context.Context, keys []string, settle func(string, error) error) (bool, error) {
	if len(keys) == 1 || b.noBatchDelete.Load() {
		return false, nil
	}
	ids := make([]types.ObjectIdentifier, len(keys))
	for i, key := range keys {
		ids[i].Key = aws.String(b.prefix + key)
	}
	out, err := b.client.DeleteObjects(ctx, &s3.DeleteObjectsInput{
		Bucket: &b.name,
		Delete: &types.Delete{Objects: ids, Quiet: aws.Bool(true)},
	}, withContentMD5)
	switch {
	case errorCode(err) == "NotImplemented":
		b.noBatchDelete.Store(true)
		return false, nil
	case isLocked(err): // some stores refuse the whole batch for one key
		return false, nil
	case err != nil:
		return false, b.explain(keys[0], err)
	}
	for _, e := range out.Errors { // a batch fails key by key, under status 200
		if err := settle(strings.TrimPrefix(aws.ToString(e.Key), b.prefix), apiError(aws.ToString(e.Code), aws.ToString(e.Message))); err != nil {
			return false, err
		}
	}
	return true, nil
}
