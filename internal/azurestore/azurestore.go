// Package azurestore keeps a repository in Azure Blob Storage.
package azurestore

import (
	"context"
	"sync/atomic"

	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/container"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// blobs is the Store for one prefix of a container.
type blobs struct {
	config config
	// prefix is empty, or ends in a slash.
	prefix string
	client *container.Client
	method method
	// token is nil unless the method is one of Entra ID.
	token *httpstore.Credentials[string]
	clock store.Clock

	// versioned is set once an answer has named a version.
	versioned atomic.Bool
	// written is the last version that this store has made. It is nil if there is none.
	written atomic.Pointer[version]
	// flat says that the account has no hierarchical namespace. It is nil until it has been asked.
	flat atomic.Pointer[bool]
}

func (b *blobs) String() string      { return b.config.name() }
func (b *blobs) Clock() *store.Clock { return &b.clock }

// stepping is a container with a way to make each request of its longer calls.
type stepping struct {
	*blobs
	step store.Step
}

func (b *blobs) InSteps(step store.Step) store.Store { return stepping{b, step} }

func (b *blobs) List(ctx context.Context, prefix string) ([]store.Object, error) {
	return stepping{b, store.Once}.List(ctx, prefix)
}

func (b *blobs) Dirs(ctx context.Context, dir string) ([]string, error) {
	return stepping{b, store.Once}.Dirs(ctx, dir)
}

func (b *blobs) Delete(ctx context.Context, keys []string) error {
	return stepping{b, store.Once}.Delete(ctx, keys)
}

// valueOf returns what one of the SDK's optional fields holds, or else the zero value.
func valueOf[T any](field *T) T {
	if field == nil {
		var zero T
		return zero
	}
	return *field
}
