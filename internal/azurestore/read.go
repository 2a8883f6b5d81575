package azurestore

import (
	"context"
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/blob"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

func (b *blobs) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	out, err := b.fetch(ctx, key, blob.HTTPRange{})
	if err != nil {
		return nil, "", err
	}
	defer out.Body.Close()
	data, err := download(key, out).Whole(limit)
	if err != nil {
		return nil, "", err
	}
	return data, store.Version(*out.ETag), nil
}

func (b *blobs) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	if len(buf) == 0 {
		return 0, nil
	}
	out, err := b.fetch(ctx, key, blob.HTTPRange{Offset: off, Count: int64(len(buf))})
	if err != nil {
		return 0, err
	}
	defer out.Body.Close()
	return download(key, out).Fill(buf, off)
}

// fetch begins a download.
func (b *blobs) fetch(ctx context.Context, key string, span blob.HTTPRange) (*blob.DownloadResponse, error) {
	out, err := b.client.NewBlobClient(b.prefix+key).DownloadStream(ctx, &blob.DownloadStreamOptions{Range: span})
	switch {
	case err != nil:
		return nil, b.explain(key, err)
	case out.ETag == nil || out.BlobType == nil:
		err = errNotAzure(key)
	case isFolder(out.Metadata):
		err = fmt.Errorf("%s: %w", key, store.ErrNotFound)
	default:
		return &out.DownloadResponse, nil
	}
	out.Body.Close()
	return nil, err
}

func download(key string, out *blob.DownloadResponse) httpstore.Download {
	d := httpstore.Download{Key: key, Body: out.Body, Length: -1, Ranged: out.ContentRange != nil}
	if out.ContentLength != nil {
		d.Length = *out.ContentLength
	}
	return d
}
