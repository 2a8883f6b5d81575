package gcsstore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// rewritePause follows a write that was refused for its rate. Google takes about one write a second
// to one name, so the first retries, which come within milliseconds, would all be refused too.
const rewritePause = 500 * time.Millisecond

// upload is the part of an upload that comes before the bytes.
type upload struct {
	Name         string `json:"name"`
	CRC32C       string `json:"crc32c"`
	CacheControl string `json:"cacheControl"`
	StorageClass string `json:"storageClass,omitempty"`
}

// Put implements store.Store. An object's Version is its generation.
func (b *bucket) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	// No object has a version that is no generation. Asking would use up a write to that name.
	if generation, _ := strconv.ParseInt(string(cond.Match), 10, 64); cond.Match != "" && generation <= 0 {
		return "", fmt.Errorf("%s: %w", key, store.ErrConflict)
	}
	answered := b.askAboutVersions(ctx)
	defer answered()

	// Google's caches would otherwise serve an object that everyone may read for an hour.
	about := upload{Name: b.prefix + key, CRC32C: httpstore.CRC32C(data), CacheControl: "no-store"}
	if httpstore.Classed(len(data), cond) {
		about.StorageClass = b.config.storageClass
	}
	body := httpstore.Lend(data)
	defer body.Release()
	r := multipart(about, body, len(data))
	r.path = "/upload" + b.bucketPath() + "/o"
	r.query = b.uploadQuery(cond)

	var stored object
	err := b.call(ctx, r, &stored)
	if refusalOf(err).status == http.StatusTooManyRequests {
		_ = clock.Sleep(ctx, rewritePause) // The refusal is the error in either case.
	}
	switch {
	case err != nil:
		return "", b.explain(key, err)
	case stored.Generation == 0, stored.CRC32C != "" && stored.CRC32C != about.CRC32C:
		return "", store.Transient(fmt.Errorf("%s: the answer does not show that these bytes were stored; check the endpoint and any proxy", key))
	}
	return store.Version(stored.id()), nil
}

func (b *bucket) uploadQuery(cond store.Condition) url.Values {
	query := url.Values{"uploadType": {"multipart"}, "fields": {"generation,crc32c"}}
	if b.config.kmsKey != "" {
		query.Set("kmsKeyName", b.config.kmsKey)
	}
	if cond.Absent {
		query.Set("ifGenerationMatch", "0")
	} else if cond.Match != "" {
		query.Set("ifGenerationMatch", string(cond.Match))
	}
	return query
}

// multipart returns an upload that lacks only its path and query. It does not copy the bytes.
func multipart(about upload, body io.Reader, size int) request {
	boundary := rand.Text()
	text, _ := json.Marshal(about) // It is all strings.
	head := fmt.Sprintf("--%[1]s\r\nContent-Type: application/json; charset=UTF-8\r\n\r\n%[2]s\r\n--%[1]s\r\nContent-Type: application/octet-stream\r\n\r\n", boundary, text)
	tail := "\r\n--" + boundary + "--\r\n"
	return request{
		method: http.MethodPost,
		header: http.Header{"Content-Type": {"multipart/related; boundary=" + boundary}},
		body:   io.MultiReader(strings.NewReader(head), body, strings.NewReader(tail)),
		length: int64(len(head) + size + len(tail)),
	}
}

func (s stepping) Delete(ctx context.Context, keys []string) error {
	return httpstore.DeleteEach(ctx, s.step, keys, s.remove)
}

// remove names no generation, so a bucket that keeps versions keeps this one.
func (b *bucket) remove(ctx context.Context, key string) (locked bool, err error) {
	resp, err := b.send(ctx, request{method: http.MethodDelete, path: b.objectPath(key)})
	if err == nil {
		// Reading to the end lets the connection be used again.
		_, _ = io.CopyN(io.Discard, resp.Body, maxRefusal)
		resp.Body.Close()
		return false, nil
	}
	if refusalOf(err).locked() {
		return true, nil
	}
	err = b.explainFor(ctx, key, err)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return false, err
}
