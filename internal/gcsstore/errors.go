package gcsstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// maxRefusal bounds what is read of an answer that is no success.
const maxRefusal = 64 << 10

// refusal is an answer that is no success.
type refusal struct {
	status int
	// reason is empty unless the answer is JSON, which that to a download is not.
	reason  string
	message string
}

func (r *refusal) Error() string {
	return httpstore.Reason(cmp.Or(r.reason, http.StatusText(r.status)), r.message)
}

func readRefusal(resp *http.Response) error {
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxRefusal))
	if err != nil {
		return store.Transient(fmt.Errorf("the store's answer was cut off: %w", err))
	}
	return parseRefusal(resp.StatusCode, data)
}

func parseRefusal(status int, body []byte) *refusal {
	var answer struct {
		Error struct {
			Message string
			Errors  []struct{ Reason string }
		}
	}
	if json.Unmarshal(body, &answer) != nil {
		return &refusal{status: status, message: strings.Join(strings.Fields(string(body)), " ")}
	}
	r := &refusal{status: status, message: answer.Error.Message}
	if len(answer.Error.Errors) > 0 {
		r.reason = answer.Error.Errors[0].Reason
	}
	return r
}

// refusalOf returns the zero value for an error that is no refusal.
func refusalOf(err error) refusal {
	var r *refusal
	if errors.As(err, &r) {
		return *r
	}
	return refusal{}
}

// locked reports whether a retention or a hold protects the object.
func (r refusal) locked() bool {
	named := slices.Contains([]string{"retentionPolicyNotMet", "objectUnderActiveHold"}, r.reason)
	return r.status == http.StatusForbidden && (named || strings.Contains(r.message, "and cannot be deleted"))
}

// explain maps a refusal to the Store's errors, and returns any other error as it is. It takes
// no 404 for the absence of an object; see explainFor.
func (b *bucket) explain(key string, err error) error {
	r := refusalOf(err)
	object := "gs://" + b.config.bucket + "/" + b.prefix + key
	said := r.Error()
	switch {
	case r.status == 0:
		return err
	case r.locked():
		return httpstore.Irreplaceable(object, said, "a retention policy allows in a bucket with object versioning")
	case r.status == http.StatusPreconditionFailed && r.reason == "conditionNotMet":
		return fmt.Errorf("%s: %w", key, store.ErrConflict)
	case r.status == http.StatusRequestedRangeNotSatisfiable:
		return fmt.Errorf("%s: %w", key, store.ErrShort)
	case r.status == http.StatusNotFound && (r.reason == "notFound" || strings.HasPrefix(r.message, "The specified bucket does not exist")):
		return fmt.Errorf("bucket %q does not exist at %s; create it, or check the URL", b.config.bucket, b.config.service())
	case r.status == http.StatusUnauthorized:
		return b.explainRejection(said)
	case r.status == http.StatusBadRequest && strings.Contains(strings.ToLower(r.message), "crc32c"),
		r.status == http.StatusConflict,
		r.status == http.StatusForbidden && strings.HasSuffix(strings.ToLower(r.reason), "ratelimitexceeded"):
		return store.Transient(fmt.Errorf("%s: the store answered %s", key, said))
	case httpstore.Final(r.status) && strings.Contains(r.message, "Cloud KMS"):
		return fmt.Errorf("%s: the store cannot use the KMS key (%s); check kms-key, and that the project's Cloud Storage service agent may use it", object, said)
	case r.status == http.StatusForbidden:
		return fmt.Errorf("%s: %w (%s); check the credentials and the bucket's IAM policy", object, store.ErrDenied, said)
	}
	return httpstore.ByStatus(key, r.status, said, "the bucket and the endpoint in the URL")
}

// explainRejection is for a request whose token the store does not take, or that had none.
func (b *bucket) explainRejection(said string) error {
	if b.token == nil {
		return fmt.Errorf("the store wants credentials (%s), and gets none over http:// or as %s; give the URL an https:// endpoint", said, emulatorVariable)
	}
	b.token.Reject()
	return store.Transient(fmt.Errorf("the store rejected the token (%s); check this host's clock, and %s", said, b.token.Check))
}

// explainFor is explain for a request that names an object. Google says in words that it has no
// such object. Any other 404 may be that of a proxy or of a missing bucket, so a listing settles it.
func (b *bucket) explainFor(ctx context.Context, key string, err error) error {
	r := refusalOf(err)
	if r.status != http.StatusNotFound {
		return b.explain(key, err)
	}
	if !strings.HasPrefix(r.message, "No such object") {
		// A key sorts before all others that begin with it.
		first, err := httpstore.Pager(b.firstEntry).Lister(store.Once)(ctx, key, false, httpstore.AnyObject)
		if err != nil {
			return err
		}
		if len(first.Objects) > 0 && first.Objects[0].Key == key {
			return store.Transient(fmt.Errorf("%s: the store answered 404 (%s), and lists the object; check any proxy before it", key, r.Error()))
		}
	}
	return fmt.Errorf("%s: %w", key, store.ErrNotFound)
}
