package s3store

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

func (s stepping) List(ctx context.Context, dir string) ([]store.Object, error) {
	return httpstore.Lister(s.list).List(ctx, dir)
}

// list is the bucket's httpstore.Lister.
func (s stepping) list(ctx context.Context, prefix string, dirs bool, enough func(httpstore.Contents) bool) (httpstore.Contents, error) {
	hidesObjects := func() bool { return s.is(seaweedFS) && s.mayKeepVersions(ctx) }
	if !hidesObjects() {
		all, err := s.currentObjects(ctx, prefix, dirs, enough)
		// The question is asked again, since the first answer may have shown which product the store is.
		if err != nil || !hidesObjects() {
			return all, err
		}
	}
	return s.latestVersions(ctx, store.VersionQuery{Prefix: prefix, Dirs: dirs}, enough)
}

// currentObjects is list by way of ListObjectsV2.
func (s stepping) currentObjects(ctx context.Context, prefix string, dirs bool, enough func(httpstore.Contents) bool) (all httpstore.Contents, err error) {
	var delimiter *string
	if dirs {
		delimiter = aws.String("/")
	}
	// skimmed has the objects of the current page.
	var skimmed []store.Object
	err = s.pages(ctx, prefix, delimiter, func(page *s3.ListObjectsV2Output) bool {
		// These are the entries that skimming has left for the SDK to parse.
		for _, o := range page.Contents {
			skimmed = append(skimmed, store.Object{Key: aws.ToString(o.Key), Size: aws.ToInt64(o.Size), Modified: aws.ToTime(o.LastModified)})
		}
		for _, o := range skimmed {
			var ok bool
			if o.Key, ok = httpstore.OwnKey(o.Key, s.prefix); ok {
				all.Objects = append(all.Objects, o)
			}
		}
		for _, p := range page.CommonPrefixes {
			all.Dirs = append(all.Dirs, strings.TrimPrefix(aws.ToString(p.Prefix), s.prefix))
		}
		return !enough(all)
	}, skimming(&skimmed))
	if err != nil {
		return httpstore.Contents{}, err
	}
	return all, nil
}

// pages visits a listing for as long as visit wants more. Only the store's word ends
// it: an empty page does not, and a cut listing with no way to go on is an error.
func (s stepping) pages(ctx context.Context, dir string, delimiter *string, visit func(*s3.ListObjectsV2Output) (more bool), options ...func(*s3.Options)) error {
	in := s3.ListObjectsV2Input{Bucket: &s.name, Prefix: aws.String(s.prefix + dir), Delimiter: delimiter}
	for {
		var page *s3.ListObjectsV2Output
		err := s.step(ctx, "list "+dir, 0, func(ctx context.Context) (err error) {
			page, err = s.client.ListObjectsV2(ctx, &in, options...)
			if err != nil {
				return s.explain(dir, err)
			}
			if page.IsTruncated == nil {
				return httpstore.MaybeIncomplete(dir)
			}
			if next := aws.ToString(page.NextContinuationToken); *page.IsTruncated && (next == "" || next == aws.ToString(in.ContinuationToken)) {
				return httpstore.CutShort(dir)
			}
			return nil
		})
		if err != nil || !visit(page) || !*page.IsTruncated {
			return err
		}
		in.ContinuationToken = page.NextContinuationToken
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
		page.Grow(int(min(max(response.ContentLength, 0), httpstore.MaxPage)) + bytes.MinRead)
		_, err = page.ReadFrom(io.LimitReader(response.Body, httpstore.MaxPage))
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
		start := bytes.Index(page, []byte("<Contents>"))
		end := bytes.Index(page, []byte("</Contents>"))
		if start < 0 || end < start {
			return objects, append(rest, page...)
		}
		end += len("</Contents>")
		if o, ok := plainEntry(page[start:end]); ok {
			objects = append(objects, o)
			rest = append(rest, page[:start]...)
		} else {
			rest = append(rest, page[:end]...)
		}
		page = page[end:]
	}
}

// plainEntry reads one Contents element. It returns false if a field is missing or needs an XML
// parser.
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
