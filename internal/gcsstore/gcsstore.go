// Package gcsstore keeps a repository in Google Cloud Storage. It speaks the JSON API itself,
// since Google's client would bring gRPC and OpenTelemetry into each start of the program.
package gcsstore

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// bucket is the Store for one prefix of a bucket.
type bucket struct {
	config config
	// prefix is empty, or ends in a slash.
	prefix string
	client *http.Client
	// token is nil for an endpoint that takes none.
	token *httpstore.Credentials[string]
	clock store.Clock

	// known is nil until the bucket has been asked about its versions.
	known atomic.Pointer[knowledge]
	// asking is set while a write asks that.
	asking atomic.Bool
}

func open(ctx context.Context, c config, client *http.Client, log *slog.Logger) (store.Store, error) {
	b := &bucket{config: c, prefix: store.KeyPrefix(c.prefix), client: client}
	if c.needsToken(os.Getenv) {
		var err error
		if b.token, err = firstToken(ctx, client.Transport, cmp.Or(log, slog.New(slog.DiscardHandler))); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (b *bucket) String() string      { return b.config.name() }
func (b *bucket) Clock() *store.Clock { return &b.clock }

// stepping is a bucket with a way to make each request of its longer calls.
type stepping struct {
	*bucket
	step store.Step
}

func (b *bucket) InSteps(step store.Step) store.Store { return stepping{b, step} }

func (b *bucket) List(ctx context.Context, prefix string) ([]store.Object, error) {
	return stepping{b, store.Once}.List(ctx, prefix)
}

func (b *bucket) Dirs(ctx context.Context, dir string) ([]string, error) {
	return stepping{b, store.Once}.Dirs(ctx, dir)
}

func (b *bucket) Delete(ctx context.Context, keys []string) error {
	return stepping{b, store.Once}.Delete(ctx, keys)
}

// request is one call of the API.
type request struct {
	method string
	// path is escaped already.
	path   string
	query  url.Values
	header http.Header
	body   io.Reader
	length int64
}

func (b *bucket) bucketPath() string { return "/storage/v1/b/" + b.config.bucket }

func (b *bucket) objectPath(key string) string {
	return b.bucketPath() + "/o/" + url.PathEscape(b.prefix+key)
}

// send makes one attempt. Any answer but a success is returned as a refusal.
func (b *bucket) send(ctx context.Context, r request) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, r.method, b.config.service()+r.path, r.body)
	if err != nil {
		return nil, err
	}
	req.URL.RawQuery = r.query.Encode()
	req.ContentLength = r.length
	if r.header != nil {
		req.Header = r.header
	}
	if b.token != nil {
		token, err := b.token.Retrieve(ctx)
		if err != nil {
			return nil, store.Transient(err)
		}
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := httpstore.Timed(b.client, req, &b.clock, time.Second)
	if err != nil {
		return nil, httpstore.Unsent(httpstore.WithoutURL(err), "SSL_CERT_FILE", b.config.service())
	}
	if resp.StatusCode >= http.StatusMultipleChoices {
		defer resp.Body.Close()
		return nil, readRefusal(resp)
	}
	return resp, nil
}

// call sends a request whose answer is JSON.
func (b *bucket) call(ctx context.Context, r request, answer any) error {
	resp, err := b.send(ctx, r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, httpstore.MaxPage))
	if err == nil {
		err = json.Unmarshal(data, answer)
	}
	if err != nil {
		return store.Transient(fmt.Errorf("cannot read the answer of %s: %w", b.config.service(), err))
	}
	return nil
}
