package s3store

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// maxPage is far more than a thousand entries take.
const maxPage = 64 << 20

func (b *bucket) List(ctx context.Context, dir string) ([]store.Object, error) {
	var objects []store.Object
	var skimmed []store.Object // of the current page
	err := b.pages(ctx, dir, nil, func(page *s3.ListObjectsV2Output) {
		for _, o := range page.Contents { // what skimming left to the SDK
			skimmed = append(skimmed, store.Object{Key: aws.ToString(o.Key), Size: aws.ToInt64(o.Size), Modified: aws.ToTime(o.LastModified)})
		}
		for _, o := range skimmed {
			var ok bool
			if o.Key, ok = strings.CutPrefix(o.Key, b.prefix); ok && o.Key != "" && !strings.HasSuffix(o.Key, "/") { // consoles make "folders"
				objects = append(objects, o)
			}
		}
	}, skimming(&skimmed))
	if err != nil {
		return nil, err
	}
	slices.SortFunc(objects, func(x, y store.Object) int { return strings.Compare(x.Key, y.Key) })
	return objects, nil
}

func (b *bucket) Dirs(ctx context.Context, dir string) ([]string, error) {
	var names []string
	err := b.pages(ctx, dir, aws.String("/"), func(page *s3.ListObjectsV2Output) {
		for _, p := range page.CommonPrefixes {
			names = append(names, strings.TrimSuffix(strings.TrimPrefix(aws.ToString(p.Prefix), b.prefix+dir), "/"))
		}
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// pages visits a whole listing. Only the store's word ends it: an empty page
// does not, and a cut listing with no way to go on is an error.
func (b *bucket) pages(ctx context.Context, dir string, delimiter *string, visit func(*s3.ListObjectsV2Output), options ...func(*s3.Options)) error {
	in := &s3.ListObjectsV2Input{Bucket: &b.name, Prefix: aws.String(b.prefix + dir), Delimiter: delimiter}
	for {
		page, err := b.client.ListObjectsV2(ctx, in, options...)
		if err != nil {
			return b.explain(dir, err)
		}
		if page.IsTruncated == nil {
			return store.Transient(fmt.Errorf("list %s: the answer does not say whether it is complete", dir))
		}
		visit(page)
		if !*page.IsTruncated {
			return nil
		}
		next := aws.ToString(page.NextContinuationToken)
		if next == "" || next == aws.ToString(in.ContinuationToken) {
			return store.Transient(fmt.Errorf("list %s: the store cut the listing short", dir))
		}
		in.ContinuationToken = &next
	}
}

// skimming takes the plainly written entries out of a page of a listing before
// the SDK reads it. The SDK needs two seconds for 100,000 of them.
func skimming(into *[]store.Object) func(*s3.Options) {
	step := func(ctx context.Context, in middleware.DeserializeInput, next middleware.DeserializeHandler) (middleware.DeserializeOutput, middleware.Metadata, error) {
		out, metadata, err := next.HandleDeserialize(ctx, in)
		response, ok := out.RawResponse.(*smithyhttp.Response)
		if err != nil || !ok || response.StatusCode != http.StatusOK {
			return out, metadata, err
		}
		defer response.Body.Close()
		var page bytes.Buffer
		page.Grow(int(min(max(response.ContentLength, 0), maxPage)) + bytes.MinRead)
		_, err = page.ReadFrom(io.LimitReader(response.Body, maxPage))
		var rest []byte
		*into, rest = skim(page.Bytes())
		response.Body = io.NopCloser(bytes.NewReader(rest))
		return out, metadata, err
	}
	return func(o *s3.Options) {
		o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
			return stack.Deserialize.Add(middleware.DeserializeMiddlewareFunc("Skim", step), middleware.After)
		})
	}
}

// skim returns the entries that need no XML parser, and the page without them.
func skim(page []byte) (objects []store.Object, rest []byte) {
	if bytes.Contains(page, []byte("<!")) { // a comment or CDATA can hold anything
		return nil, page
	}
	for {
		start, end := bytes.Index(page, []byte("<Contents>")), bytes.Index(page, []byte("</Contents>"))
		if start < 0 || end < start {
			return objects, append(rest, page...)
		}
		end += len("</Contents>")
		if o, ok := plainEntry(page[start:end]); ok {
			objects, rest = append(objects, o), append(rest, page[:start]...)
		} else {
			rest = append(rest, page[:end]...)
		}
		page = page[end:]
	}
}

func plainEntry(entry []byte) (store.Object, bool) {
	field := func(open, shut string) string {
		_, after, _ := bytes.Cut(entry, []byte(open))
		if text, _, ok := bytes.Cut(after, []byte(shut)); ok && !bytes.ContainsAny(text, "&<\r") {
			return string(text)
		}
		return ""
	}
	key := field("<Key>", "</Key>")
	size, errSize := strconv.ParseInt(field("<Size>", "</Size>"), 10, 64)
	modified, errTime := time.Parse(time.RFC3339Nano, field("<LastModified>", "</LastModified>"))
	return store.Object{Key: key, Size: size, Modified: modified}, key != "" && errSize == nil && errTime == nil
}
