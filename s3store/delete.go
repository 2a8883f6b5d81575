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

// deletion is one call of Delete.
type deletion struct {
	stepping
	locked []string
}

func (s stepping) Delete(ctx context.Context, keys []string) error {
	d := &deletion{stepping: s}
	for batch := range slices.Chunk(keys, maxDelete) {
		left, err := d.inBatches(ctx, batch)
		if err != nil {
			return err
		}
		for _, key := range left {
			err := d.step(ctx, "delete "+key, 1, func(ctx context.Context) error {
				_, err := d.client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &d.name, Key: aws.String(d.prefix + key)})
				return d.settle(key, err)
			})
			if err != nil {
				return err
			}
		}
	}
	if len(d.locked) > 0 {
		return &store.LockedError{Keys: d.locked}
	}
	return nil
}

// settle takes the result of deleting one key. It notes a key that is locked, ignores one that is
// gone, and returns any other error.
func (d *deletion) settle(key string, err error) error {
	if isLocked(err) {
		d.locked = append(d.locked, key)
	} else if err != nil && errorCode(err) != "NoSuchKey" {
		return d.explain(key, err)
	}
	return nil
}

// inBatches deletes keys by batch requests, and returns those that must be deleted one by one
// instead. A throttled store fails some keys of each batch, so only those are sent again.
func (d *deletion) inBatches(ctx context.Context, keys []string) (left []string, err error) {
	refused := false
	for err == nil && !refused && len(keys) > 1 && !d.noBatchDelete.Load() {
		err = d.step(ctx, "delete "+keys[0], len(keys), func(ctx context.Context) error {
			out, err := d.client.DeleteObjects(ctx, d.batchOf(keys), withContentMD5)
			switch {
			case unsupported(err):
				d.noBatchDelete.Store(true)
			case isLocked(err):
				// Some stores refuse the whole batch if one key is locked.
				refused = true
			case err != nil:
				return d.explain(keys[0], err)
			default:
				keys, err = d.failedOf(keys, out.Errors)
				return err
			}
			return nil
		})
	}
	return keys, err
}

func (d *deletion) batchOf(keys []string) *s3.DeleteObjectsInput {
	ids := make([]types.ObjectIdentifier, len(keys))
	for i, key := range keys {
		ids[i].Key = aws.String(d.prefix + key)
	}
	return &s3.DeleteObjectsInput{Bucket: &d.name, Delete: &types.Delete{Objects: ids, Quiet: aws.Bool(true)}}
}

// failedOf reads the errors of a batch, which fails key by key under status 200. It
// returns the keys to try again, with an error unless the batch made headway.
func (d *deletion) failedOf(keys []string, failures []types.Error) (again []string, err error) {
	for _, e := range failures {
		key := strings.TrimPrefix(aws.ToString(e.Key), d.prefix)
		switch failure := d.settle(key, apiError(aws.ToString(e.Code), aws.ToString(e.Message))); {
		case store.IsTransient(failure):
			again = append(again, key)
			err = failure
		case failure != nil:
			return keys, failure
		}
	}
	if len(again) < len(keys) {
		return again, nil
	}
	return keys, err
}
