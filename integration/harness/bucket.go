package harness

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// BucketKind says what a bucket keeps.
type BucketKind string

// The kinds of bucket. A locked one has no default retention until it is given one.
const (
	Plain     BucketKind = "plain"
	Versioned BucketKind = "versioned"
	Locked    BucketKind = "locked"
)

// Bucket is a bucket with a client that has all rights to it.
type Bucket struct {
	testing.TB
	ID     string
	Server *S3Server
}

// MakeBucket makes a bucket that lasts as long as the server.
func (s *S3Server) MakeBucket(tb testing.TB, kind BucketKind) Bucket {
	tb.Helper()
	return s.MakeNamedBucket(tb, fmt.Sprint("bucket-", buckets.Add(1)), kind)
}

// MakeNamedBucket is MakeBucket for a test that has the server to itself.
func (s *S3Server) MakeNamedBucket(tb testing.TB, name string, kind BucketKind) Bucket {
	tb.Helper()
	b := Bucket{tb, name, s}
	in := &s3.CreateBucketInput{Bucket: &b.ID}
	if kind == Locked {
		in.ObjectLockEnabledForBucket = aws.Bool(true)
	}
	_, err := s.Client().CreateBucket(context.Background(), in)
	Check(tb, err)
	if kind == Versioned {
		b.KeepVersions()
	}
	return b
}

// KeepVersions switches versioning on.
func (b Bucket) KeepVersions() {
	b.Helper()
	_, err := b.Server.Client().PutBucketVersioning(b.Context(), &s3.PutBucketVersioningInput{
		Bucket: &b.ID, VersioningConfiguration: &types.VersioningConfiguration{Status: types.BucketVersioningStatusEnabled},
	})
	Check(b, err)
}

// Retain gives a locked bucket a default retention that no one can lift.
func (b Bucket) Retain(days int32) {
	b.Helper()
	rule := &types.ObjectLockRule{DefaultRetention: &types.DefaultRetention{Mode: types.ObjectLockRetentionModeCompliance, Days: &days}}
	_, err := b.Server.Client().PutObjectLockConfiguration(b.Context(), &s3.PutObjectLockConfigurationInput{
		Bucket: &b.ID, ObjectLockConfiguration: &types.ObjectLockConfiguration{ObjectLockEnabled: types.ObjectLockEnabledEnabled, Rule: rule},
	}, withMD5)
	Check(b, err)
}

// Lab returns a lab whose repository is in the bucket.
func (b Bucket) Lab() *Lab {
	b.Helper()
	l := New(b.TB, OnDisk)
	l.Repo, l.Objects = "s3://"+b.ID+"/pg", ""
	return l.With(append(AWSEnv(b.Server.URL), "TIDEMARK_REPO="+l.Repo)...)
}

// Versions lists every version that is no delete marker.
func (b Bucket) Versions() []types.ObjectVersion {
	b.Helper()
	var all []types.ObjectVersion
	for pages := s3.NewListObjectVersionsPaginator(b.Server.Client(), &s3.ListObjectVersionsInput{Bucket: &b.ID}); pages.HasMorePages(); {
		page, err := pages.NextPage(b.Context())
		Check(b, err)
		all = append(all, page.Versions...)
	}
	return all
}

// Wipe removes for good every version that is not locked, and hides the rest.
func (b Bucket) Wipe() {
	b.Helper()
	for _, v := range b.Versions() {
		_, _ = b.Server.Client().DeleteObject(b.Context(), &s3.DeleteObjectInput{Bucket: &b.ID, Key: v.Key, VersionId: v.VersionId})
	}
	b.Hide()
}

// Hide deletes every object, which in a versioned bucket leaves its versions.
func (b Bucket) Hide() {
	b.Helper()
	for _, v := range slices.DeleteFunc(b.Versions(), func(v types.ObjectVersion) bool { return !aws.ToBool(v.IsLatest) }) {
		_, err := b.Server.Client().DeleteObject(b.Context(), &s3.DeleteObjectInput{Bucket: &b.ID, Key: v.Key})
		Check(b, err)
	}
}
