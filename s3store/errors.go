package s3store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

func apiError(code, message string) error {
	return &smithy.GenericAPIError{Code: code, Message: message}
}

func errorCode(err error) string {
	var api smithy.APIError
	if errors.As(err, &api) {
		return api.ErrorCode()
	}
	return ""
}

// unsupported reports whether the store lacks what was asked for.
func unsupported(err error) bool { return errorCode(err) == "NotImplemented" }

// reason returns the code and the message of the store's refusal, made fit to print, or "" for any
// other error.
func reason(err error) string {
	var api smithy.APIError
	if !errors.As(err, &api) {
		return ""
	}
	return httpstore.Reason(api.ErrorCode(), api.ErrorMessage())
}

// transientCodes are the codes of refusals that a later attempt may not meet, whatever their
// status.
var transientCodes = []string{
	"KMS.ThrottlingException", "KMS.KMSInternalException", "ThrottlingException", "SlowDown", "RequestTimeout", "InternalError",
	"ConditionalRequestConflict", "ConcurrentModification", "OperationAborted", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch",
}

// explain maps an SDK error to the Store's errors. Only NoSuchKey proves an
// object absent: a bare 404 may come from a proxy or a wrong endpoint.
func (b *bucket) explain(key string, err error) error {
	var renewal *httpstore.RenewalError
	code := errorCode(err)
	said := reason(err)
	switch {
	case errors.As(err, &renewal):
		return store.Transient(renewal)
	case slices.Contains(transientCodes, code):
		return store.Transient(fmt.Errorf("%s: the store answered %s", key, said))
	case isLocked(err):
		return httpstore.Irreplaceable(b.String()+"/"+key, said, "Object Lock allows in a versioned bucket")
	case strings.HasPrefix(code, "KMS."):
		return fmt.Errorf("%s/%s: the store cannot use the KMS key (%s); check --s3-kms-key and that key's policy", b, key, said)
	}
	switch code {
	case "InvalidStorageClass":
		return fmt.Errorf("the store has no storage class %q (%s); check --s3-storage-class", b.config.StorageClass, said)
	case "InvalidObjectState":
		return fmt.Errorf("%s/%s is in cold storage (%s); restore it there, and keep lifecycle rules from moving the repository's objects", b, key, said)
	case "NoSuchKey", "NoSuchVersion":
		return fmt.Errorf("%s: %w", key, store.ErrNotFound)
	case "PreconditionFailed":
		return fmt.Errorf("%s: %w", key, store.ErrConflict)
	case "InvalidRange":
		return fmt.Errorf("%s: %w", key, store.ErrShort)
	case "NoSuchBucket":
		return fmt.Errorf("bucket %q does not exist; create it, or check --repo and --s3-endpoint", b.name)
	case "ExpiredToken", "TokenRefreshRequired", "InvalidAccessKeyId", "InvalidToken", "InvalidTokenId", "SignatureDoesNotMatch":
		return b.explainRejection(code, said)
	case "AccessDenied", "AllAccessDisabled":
		return fmt.Errorf("%s/%s: %w (%s); check the credentials and the bucket's policy", b, key, store.ErrDenied, said)
	case "PermanentRedirect", "AuthorizationHeaderMalformed", "IllegalLocationConstraintException":
		return fmt.Errorf("bucket %q is in another region (%s); set AWS_REGION", b.name, said)
	case "RequestTimeTooSkewed":
		// By now the SDK has learnt the store's time, and it signs the next attempt by that.
		return store.Transient(fmt.Errorf("the store refuses requests because this host's clock is too far off (%s); set the clock", said))
	case "NotImplemented":
		return fmt.Errorf("%s: the store does not support the request (%s); check --s3-sse and --s3-storage-class", key, said)
	}
	return explainTransport(key, err)
}

// explainRejection is for credentials that the store does not take. Stores differ in
// how they refuse expired ones: MinIO says that it does not know the key.
func (b *bucket) explainRejection(code, said string) error {
	switch temporary := b.credentials.Reject(); {
	case temporary:
		return store.Transient(fmt.Errorf("the store rejected the temporary credentials (%s); check this host's clock, and the role or the program that they come from", said))
	case code == "ExpiredToken", code == "TokenRefreshRequired":
		return fmt.Errorf("the S3 credentials have expired (%s); give new ones, or use a role or a credential_process", said)
	}
	return fmt.Errorf("the store rejected the credentials (%s); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE", said)
}

// explainTransport is for a failure that no code of the store's describes.
func explainTransport(key string, err error) error {
	var unsent *smithyhttp.RequestSendError
	if errors.As(err, &unsent) {
		return httpstore.Unsent(unsent.Err, "AWS_CA_BUNDLE", "--s3-endpoint")
	}
	// A reply that was cut off says nothing yet, whatever its status.
	var cut net.Error
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &cut) {
		return store.Transient(fmt.Errorf("%s: %w", key, err))
	}
	var answer *smithyhttp.ResponseError
	if errors.As(err, &answer) && (httpstore.Final(answer.HTTPStatusCode()) || reason(err) != "") {
		return httpstore.ByStatus(key, answer.HTTPStatusCode(), cmp.Or(reason(err), answer.Err.Error()), "the bucket, --repo and --s3-endpoint")
	}
	return store.Transient(fmt.Errorf("%s: %w", key, err))
}
