package s3store

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// maxPage is far more than a thousand entries take.
const maxPage = 64 << 20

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
