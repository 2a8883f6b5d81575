package azurestore

import (
	"context"
	"fmt"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/container"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

func (s stepping) List(ctx context.Context, prefix string) ([]store.Object, error) {
	return httpstore.Pager(s.entries).Lister(s.step).List(ctx, prefix)
}

func (s stepping) Dirs(ctx context.Context, dir string) ([]string, error) {
	list := httpstore.Pager(s.entries).Lister(s.step)
	names, err := list.Dirs(ctx, dir)
	// A hierarchical namespace keeps a directory that has been emptied, and so may earlier versions.
	if len(names) == 0 || !s.versioned.Load() && s.isFlat(ctx) {
		return names, err
	}
	return list.Filled(ctx, dir, names)
}

// isFlat reports whether the account is known to have no hierarchical namespace, and remembers
// the answer.
func (s stepping) isFlat(ctx context.Context) bool {
	if known := s.flat.Load(); known != nil {
		return *known
	}
	var flat bool
	err := s.step(ctx, "ask about the account", 0, func(ctx context.Context) error {
		out, err := s.client.GetAccountInfo(ctx, nil)
		if err != nil {
			return s.explain("", err)
		}
		flat = out.IsHierarchicalNamespaceEnabled != nil && !*out.IsHierarchicalNamespaceEnabled
		return nil
	})
	if ctx.Err() == nil && !store.IsTransient(err) {
		s.flat.Store(&flat)
	}
	return flat
}

// page is a part of either kind of listing.
type page struct {
	items    []*container.BlobItem
	prefixes []*container.BlobPrefix
	// next is empty on the last page, and nil if the answer is not a whole page.
	next *string
}

// entries is the container's httpstore.Pager.
func (b *blobs) entries(ctx context.Context, prefix string, dirs bool, token string) (httpstore.Contents, string, error) {
	var c httpstore.Contents
	p, err := b.page(ctx, prefix, dirs, token)
	if err != nil {
		return c, "", b.explain(prefix, err)
	}
	if p.next == nil {
		return c, "", httpstore.MaybeIncomplete(prefix)
	}
	for _, item := range p.items {
		about := valueOf(item.Properties)
		key, ok := httpstore.OwnKey(valueOf(item.Name), b.prefix)
		if !ok || valueOf(about.ResourceType) == "directory" || isFolder(item.Metadata) {
			continue
		}
		if about.ContentLength == nil || about.LastModified == nil {
			return c, "", store.Transient(fmt.Errorf("list %s: the answer lacks the size or the time of %q", prefix, key))
		}
		c.Objects = append(c.Objects, store.Object{Key: key, Size: *about.ContentLength, Modified: *about.LastModified})
		if item.VersionID != nil {
			b.versioned.Store(true)
		}
	}
	for _, dir := range p.prefixes {
		c.Dirs = append(c.Dirs, strings.TrimPrefix(valueOf(dir.Name), b.prefix))
	}
	return c, *p.next, nil
}

func (b *blobs) page(ctx context.Context, prefix string, dirs bool, token string) (page, error) {
	var marker *string
	if token != "" {
		marker = &token
	}
	whole := b.prefix + prefix
	include := container.ListBlobsInclude{Metadata: true}
	if dirs {
		out, err := b.client.NewListBlobsHierarchyPager("/", &container.ListBlobsHierarchyOptions{Prefix: &whole, Marker: marker, Include: include}).NextPage(ctx)
		if err != nil || out.Segment == nil {
			return page{}, err
		}
		return page{items: out.Segment.BlobItems, prefixes: out.Segment.BlobPrefixes, next: out.NextMarker}, nil
	}
	out, err := b.client.NewListBlobsFlatPager(&container.ListBlobsFlatOptions{Prefix: &whole, Marker: marker, Include: include}).NextPage(ctx)
	if err != nil || out.Segment == nil {
		return page{}, err
	}
	return page{items: out.Segment.BlobItems, next: out.NextMarker}, nil
}

// isFolder reports whether a blob stands for a directory, as a hierarchical namespace and
// some tools mark one.
func isFolder(metadata map[string]*string) bool {
	for name, value := range metadata {
		if strings.EqualFold(name, "hdi_isfolder") && strings.EqualFold(valueOf(value), "true") {
			return true
		}
	}
	return false
}
