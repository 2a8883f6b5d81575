package azurestore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/blob"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

const day = 24 * time.Hour

// version is one version of a blob.
type version struct{ key, id string }

// versioning is the part of a container that deals with earlier versions and locks.
type versioning struct{ *blobs }

func (b *blobs) Versioning() store.Versioning { return versioning{b} }

func (v versioning) Seen() bool { return v.versioned.Load() }

// noPast says why versions are not read. A view made of them would bring back every blob that
// had been deleted by the time.
func (v versioning) noPast() error {
	return fmt.Errorf("%s %w, since Azure does not record when a blob was deleted; restore the container to that time in Azure, "+
		"or copy the versions that you want to another, and use that without --as-of", v.blobs, store.ErrNoPast)
}

func (v versioning) Enabled(context.Context) (bool, error) { return false, v.noPast() }

func (v versioning) ListVersions(context.Context, store.VersionQuery) (store.VersionPage, error) {
	return store.VersionPage{}, v.noPast()
}

func (v versioning) GetVersion(context.Context, string, store.VersionID, int64) ([]byte, store.Version, error) {
	return nil, "", v.noPast()
}

func (v versioning) ReadVersionAt(context.Context, string, store.VersionID, []byte, int64) (int, error) {
	return 0, v.noPast()
}

// LockRule reads the default policy off the last version that this store has made. Azure shows the
// policy itself only to those who manage the account.
func (v versioning) LockRule(ctx context.Context) (store.LockRule, error) {
	written := v.written.Load()
	if written == nil && !v.Seen() {
		return store.LockRule{}, nil
	}
	if written != nil {
		if rule, err := v.ruleOf(ctx, *written); err != nil || rule.Period > 0 {
			return rule, err
		}
	}
	out, err := v.client.GetProperties(ctx, nil)
	if err != nil {
		err = v.explain("", err)
	}
	possible := valueOf(out.IsImmutableStorageWithVersioningEnabled)
	switch {
	case written != nil && err != nil && !store.IsTransient(err):
		// A container's SAS may not ask, and the new version has shown that none gets a lock.
		return store.LockRule{}, nil
	case written == nil && possible:
		err = errors.New("only a blob that has just been written shows the container's default retention, and none has been")
	}
	return store.LockRule{Possible: possible}, err
}

// ruleOf returns the rule that a new version shows, which is zero if it has no lock.
func (v versioning) ruleOf(ctx context.Context, written version) (store.LockRule, error) {
	client, err := v.client.NewBlobClient(v.prefix + written.key).WithVersionID(written.id)
	if err != nil {
		return store.LockRule{}, err
	}
	out, err := client.GetProperties(ctx, nil)
	if err != nil {
		return store.LockRule{}, v.explain(written.key, err)
	}
	lock := lockOf(out)
	if lock.Until.IsZero() || out.LastModified == nil {
		return store.LockRule{}, nil
	}
	// A default has whole days. Rounding drops the hour by which another backup may have lengthened this one.
	return store.LockRule{Possible: true, Mode: lock.Mode, Period: lock.Until.Sub(*out.LastModified).Round(day)}, nil
}

// lockOf spells the mode as a request must. An answer has it in small letters.
func lockOf(out blob.GetPropertiesResponse) store.Lock {
	if out.ImmutabilityPolicyExpiresOn == nil {
		return store.Lock{}
	}
	mode := blob.ImmutabilityPolicySettingUnlocked
	if strings.EqualFold(string(valueOf(out.ImmutabilityPolicyMode)), string(blob.ImmutabilityPolicyModeLocked)) {
		mode = blob.ImmutabilityPolicySettingLocked
	}
	return store.Lock{Mode: store.LockMode(mode), Until: *out.ImmutabilityPolicyExpiresOn}
}

func (v versioning) Lock(ctx context.Context, key string) (store.Lock, error) {
	out, err := v.client.NewBlobClient(v.prefix+key).GetProperties(ctx, nil)
	if err != nil {
		return store.Lock{}, v.explain(key, err)
	}
	return lockOf(out), nil
}

func (v versioning) SetLock(ctx context.Context, key string, lock store.Lock) error {
	options := &blob.SetImmutabilityPolicyOptions{Mode: new(blob.ImmutabilityPolicySetting(lock.Mode))}
	if _, err := v.client.NewBlobClient(v.prefix+key).SetImmutabilityPolicy(ctx, lock.Until, options); err != nil {
		return httpstore.Needs("setting an immutability policy (the role Storage Blob Data Owner, or i in a SAS)", v.explain(key, err))
	}
	return nil
}
