package gcsstore

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// live is the ID that stands for an object's current version.
const live store.VersionID = ""

func (b *bucket) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	return versioning{b}.GetVersion(ctx, key, live, limit)
}

func (b *bucket) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	return versioning{b}.ReadVersionAt(ctx, key, live, buf, off)
}

func (v versioning) GetVersion(ctx context.Context, key string, id store.VersionID, limit int64) ([]byte, store.Version, error) {
	resp, err := v.fetch(ctx, key, id, http.Header{})
	if err != nil {
		return nil, "", err
	}
	defer resp.Body.Close()
	data, err := download(key, resp).Whole(limit)
	if err != nil {
		return nil, "", err
	}
	if sum := storedCRC(resp.Header); sum != "" && sum != httpstore.CRC32C(data) {
		return nil, "", store.Transient(fmt.Errorf("%s: what arrived does not have the store's checksum", key))
	}
	return data, store.Version(resp.Header.Get("X-Goog-Generation")), nil
}

func (v versioning) ReadVersionAt(ctx context.Context, key string, id store.VersionID, buf []byte, off int64) (int, error) {
	if len(buf) == 0 {
		return 0, nil
	}
	resp, err := v.fetch(ctx, key, id, http.Header{"Range": {httpstore.Range(buf, off)}})
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	return download(key, resp).Fill(buf, off)
}

// fetch begins a download.
func (b *bucket) fetch(ctx context.Context, key string, id store.VersionID, header http.Header) (*http.Response, error) {
	query := url.Values{"alt": {"media"}}
	if id != live {
		query.Set("generation", string(id))
	}
	resp, err := b.send(ctx, request{method: http.MethodGet, path: b.objectPath(key), query: query, header: header})
	if err != nil {
		return nil, b.explainFor(ctx, key, err)
	}
	if err := checkDownload(key, resp.Header); err != nil {
		resp.Body.Close()
		return nil, err
	}
	return resp, nil
}

// checkDownload refuses an answer that does not have an object's bytes as they are stored.
func checkDownload(key string, header http.Header) error {
	if header.Get("X-Goog-Generation") == "" {
		return fmt.Errorf("%s: the answer names no generation, so it is not Google Cloud Storage's; check the endpoint and any proxy", key)
	}
	// Google unpacks such an object as it sends it, ignores any range, and lists another size.
	for _, name := range []string{"X-Goog-Stored-Content-Encoding", "Content-Encoding"} {
		if encoding := header.Get(name); encoding != "" && encoding != "identity" {
			return fmt.Errorf("%s has the content encoding %q, so it cannot be read in parts; copy the repository's objects again without compressing them", key, encoding)
		}
	}
	return nil
}

func download(key string, resp *http.Response) httpstore.Download {
	return httpstore.Download{Key: key, Body: resp.Body, Length: resp.ContentLength, Ranged: resp.Header.Get("Content-Range") != ""}
}

// storedCRC returns the CRC32C of the whole object, or "" if the answer has none.
func storedCRC(header http.Header) string {
	for hash := range strings.SplitSeq(strings.Join(header.Values("X-Goog-Hash"), ","), ",") {
		if sum, ok := strings.CutPrefix(strings.TrimSpace(hash), "crc32c="); ok {
			return sum
		}
	}
	return ""
}
