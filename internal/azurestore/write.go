package azurestore

import (
	"context"
	"crypto/md5"
	"fmt"
	"slices"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/streaming"
	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/blob"
	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/blockblob"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// tiers are the access tiers that can be read at once, by their names in a URL.
var tiers = map[string]blob.AccessTier{"hot": blob.AccessTierHot, "cool": blob.AccessTierCool, "cold": blob.AccessTierCold}

// Put implements store.Store with one request, which takes more than any object has. A blob's
// Version is its ETag.
func (b *blobs) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	body := httpstore.Lend(data)
	defer body.Release()
	out, err := b.client.NewBlockBlobClient(b.prefix+key).Upload(ctx, streaming.NopCloser(body), b.uploadOptions(data, cond))
	switch {
	case cond.Match != "" && refusalOf(err).code == "BlobNotFound":
		return "", fmt.Errorf("%s: %w", key, store.ErrConflict)
	case err != nil:
		return "", b.explain(key, err)
	case out.ETag == nil:
		return "", errNotAzure(key)
	}
	if out.VersionID != nil {
		b.written.Store(&version{key: key, id: *out.VersionID})
	}
	return store.Version(*out.ETag), nil
}

func (b *blobs) uploadOptions(data []byte, cond store.Condition) *blockblob.UploadOptions {
	var conditions blob.ModifiedAccessConditions
	if cond.Absent {
		conditions.IfNoneMatch = new(azcore.ETagAny)
	} else if cond.Match != "" {
		conditions.IfMatch = new(azcore.ETag(cond.Match))
	}
	sum := md5.Sum(data)
	options := &blockblob.UploadOptions{
		AccessConditions:        &blob.AccessConditions{ModifiedAccessConditions: &conditions},
		TransactionalValidation: blob.TransferValidationTypeMD5(sum[:]),
	}
	if b.config.encryptionScope != "" {
		options.CPKScopeInfo = &blob.CPKScopeInfo{EncryptionScope: &b.config.encryptionScope}
	}
	if b.config.tier != "" && httpstore.Classed(len(data), cond) {
		options.Tier = new(tiers[b.config.tier])
	}
	return options
}

func (s stepping) Delete(ctx context.Context, keys []string) error {
	return httpstore.DeleteEach(ctx, s.step, keys, s.remove)
}

// remove names no version, so an account that keeps versions keeps this one. A blob that someone
// has leased, or has taken a snapshot of, is left alone like one under a policy.
func (b *blobs) remove(ctx context.Context, key string) (locked bool, err error) {
	_, err = b.client.NewBlobClient(b.prefix+key).Delete(ctx, nil)
	switch r := refusalOf(err); {
	case err == nil, r.code == "BlobNotFound":
		return false, nil
	case r.immutable(), slices.Contains([]string{"LeaseIdMissing", "SnapshotsPresent"}, r.code):
		return true, nil
	}
	return false, b.explain(key, err)
}
