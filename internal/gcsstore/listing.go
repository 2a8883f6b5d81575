package gcsstore

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// object has the fields of the API's object that the store reads.
type object struct {
	Name       string    `json:"name"`
	Size       int64     `json:"size,string"`
	Generation int64     `json:"generation,string"`
	CRC32C     string    `json:"crc32c"`
	Created    time.Time `json:"timeCreated"`
	// Deleted is when the version was replaced or deleted.
	Deleted time.Time `json:"timeDeleted"`

	// Retention is the object's own, and RetainedUntil also reflects the bucket's policy.
	Retention     retention `json:"retention"`
	RetainedUntil time.Time `json:"retentionExpirationTime"`
}

func (o object) id() store.VersionID { return store.VersionID(strconv.FormatInt(o.Generation, 10)) }

// page is a part of a listing.
type page struct {
	Kind     string   `json:"kind"`
	Items    []object `json:"items"`
	Prefixes []string `json:"prefixes"`
	Next     string   `json:"nextPageToken"`
}

func (s stepping) List(ctx context.Context, prefix string) ([]store.Object, error) {
	return httpstore.Pager(s.entries).Lister(s.step).List(ctx, prefix)
}

func (s stepping) Dirs(ctx context.Context, dir string) ([]string, error) {
	return httpstore.Pager(s.entries).Lister(s.step).Dirs(ctx, dir)
}

// entries is the bucket's httpstore.Pager.
func (b *bucket) entries(ctx context.Context, prefix string, dirs bool, token string) (httpstore.Contents, string, error) {
	p, err := b.page(ctx, prefix, dirs, token, url.Values{})
	return p.contents(), p.Next, err
}

// firstEntry is entries with pages of one entry.
func (b *bucket) firstEntry(ctx context.Context, prefix string, dirs bool, token string) (httpstore.Contents, string, error) {
	p, err := b.page(ctx, prefix, dirs, token, url.Values{"maxResults": {"1"}})
	return p.contents(), p.Next, err
}

// page adds to a query what every listing has. The names that it returns lack the repository's prefix.
func (b *bucket) page(ctx context.Context, prefix string, dirs bool, token string, query url.Values) (page, error) {
	query.Set("prefix", b.prefix+prefix)
	query.Set("fields", "kind,nextPageToken,prefixes,items(name,size,generation,timeCreated,timeDeleted)")
	query.Set("prettyPrint", "false")
	if dirs {
		query.Set("delimiter", "/")
	}
	if token != "" {
		query.Set("pageToken", token)
	}
	var all page
	if err := b.call(ctx, request{method: http.MethodGet, path: b.bucketPath() + "/o", query: query}, &all); err != nil {
		return page{}, b.explain(prefix, err)
	}
	// An empty listing has no other field, so only its kind tells it from any other JSON.
	if all.Kind != "storage#objects" {
		return page{}, httpstore.MaybeIncomplete(prefix)
	}
	own := page{Next: all.Next}
	for _, o := range all.Items {
		if key, ok := httpstore.OwnKey(o.Name, b.prefix); ok {
			o.Name = key
			own.Items = append(own.Items, o)
		}
	}
	for _, dir := range all.Prefixes {
		own.Prefixes = append(own.Prefixes, strings.TrimPrefix(dir, b.prefix))
	}
	return own, nil
}

func (p page) contents() httpstore.Contents {
	c := httpstore.Contents{Dirs: p.Prefixes}
	for _, o := range p.Items {
		c.Objects = append(c.Objects, o.entry())
	}
	return c
}

func (o object) entry() store.Object {
	return store.Object{Key: o.Name, Size: o.Size, Modified: o.Created}
}
