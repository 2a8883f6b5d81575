package s3store

import (
	"context"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const day = 24 * time.Hour

// noLock reports whether an answer says that a bucket or an object has no lock.
func noLock(err error) bool {
	return unsupported(err) || slices.Contains([]string{"ObjectLockConfigurationNotFoundError", "NoSuchObjectLockConfiguration"}, errorCode(err))
}

func (v versioning) LockRule(ctx context.Context) (store.LockRule, error) {
	out, err := v.client.GetObjectLockConfiguration(ctx, &s3.GetObjectLockConfigurationInput{Bucket: &v.name})
	switch {
	case noLock(err):
		return store.LockRule{}, nil
	case err != nil:
		return store.LockRule{}, v.needs("s3:GetBucketObjectLockConfiguration", "", err)
	}
	config := out.ObjectLockConfiguration
	rule := store.LockRule{Possible: config != nil && config.ObjectLockEnabled == types.ObjectLockEnabledEnabled}
	if rule.Possible && config.Rule != nil && config.Rule.DefaultRetention != nil {
		retention := config.Rule.DefaultRetention
		now := v.clock.Now()
		years := now.AddDate(int(aws.ToInt32(retention.Years)), 0, 0).Sub(now)
		rule.Mode = store.LockMode(retention.Mode)
		rule.Period = years + time.Duration(aws.ToInt32(retention.Days))*day
	}
	return rule, nil
}

func (v versioning) Lock(ctx context.Context, key string) (store.Lock, error) {
	out, err := v.client.GetObjectRetention(ctx, &s3.GetObjectRetentionInput{Bucket: &v.name, Key: aws.String(v.prefix + key)})
	switch {
	case errorCode(err) == "MethodNotAllowed":
		// This answer means that the current version is a delete marker.
		return store.Lock{}, v.explain(key, apiError("NoSuchKey", ""))
	case noLock(err), err == nil && out.Retention == nil:
		return store.Lock{}, nil
	case err != nil:
		return store.Lock{}, v.needs("s3:GetObjectRetention", key, err)
	}
	return store.Lock{Mode: store.LockMode(out.Retention.Mode), Until: aws.ToTime(out.Retention.RetainUntilDate)}, nil
}

func (v versioning) SetLock(ctx context.Context, key string, lock store.Lock) error {
	_, err := v.client.PutObjectRetention(ctx, &s3.PutObjectRetentionInput{
		Bucket: &v.name, Key: aws.String(v.prefix + key),
		Retention: &types.ObjectLockRetention{Mode: types.ObjectLockRetentionMode(lock.Mode), RetainUntilDate: &lock.Until},
	}, withContentMD5)
	if err != nil {
		return v.needs("s3:PutObjectRetention", key, err)
	}
	return nil
}
