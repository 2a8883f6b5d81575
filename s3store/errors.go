package s3store

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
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

// explain maps an SDK error to the Store's errors. Only NoSuchKey proves an
// object absent: a bare 404 may come from a proxy or a wrong endpoint.
func (b *bucket) explain(key string, err error) error {
	var renewal *renewalError
	if errors.As(err, &renewal) {
		return store.Transient(renewal)
	}
	if isLocked(err) {
		return fmt.Errorf("%s/%s: %w, by a lock; Tidemark must be able to replace its lease and journal, as Object Lock allows in a versioned bucket", b, key, store.ErrDenied)
	}
	if code := errorCode(err); strings.HasPrefix(code, "KMS.") && code != "KMS.ThrottlingException" && code != "KMS.KMSInternalException" {
		return fmt.Errorf("%s/%s: the store cannot use the KMS key (%s); check --s3-kms-key and that key's policy", b, key, code)
	}
	switch code := errorCode(err); code {
	case "InvalidStorageClass":
		return fmt.Errorf("the store has no storage class %q; check --s3-storage-class", b.config.StorageClass)
	case "InvalidObjectState":
		return fmt.Errorf("%s/%s is in cold storage; restore it there, and keep lifecycle rules from moving the repository's objects", b, key)
	case "NoSuchKey":
		return fmt.Errorf("%s: %w", key, store.ErrNotFound)
	case "PreconditionFailed":
		return fmt.Errorf("%s: %w", key, store.ErrConflict)
	case "InvalidRange":
		return fmt.Errorf("%s: %w", key, store.ErrShort)
	case "NoSuchBucket":
		return fmt.Errorf("bucket %q does not exist; create it, or check --repo and --s3-endpoint", b.name)
	case "ExpiredToken", "TokenRefreshRequired":
		if b.credentials.discard() {
			return store.Transient(fmt.Errorf("the store takes the credentials for expired (%s); check this host's clock", code))
		}
		return fmt.Errorf("the S3 credentials have expired (%s), and are read only at the start; start again with new ones, or use a role or a credential_process", code)
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken":
		return fmt.Errorf("the store rejected the credentials (%s); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE", code)
	case "AccessDenied", "AllAccessDisabled":
		return fmt.Errorf("%s/%s: %w; check the credentials and the bucket's policy", b, key, store.ErrDenied)
	case "PermanentRedirect", "AuthorizationHeaderMalformed", "IllegalLocationConstraintException":
		return fmt.Errorf("bucket %q is in another region (%s); set AWS_REGION", b.name, code)
	case "RequestTimeTooSkewed":
		return errors.New("the store refuses requests because this host's clock is too far off; set the clock")
	case "NotImplemented":
		return fmt.Errorf("%s: the store does not support the request (%w); check --s3-sse and --s3-storage-class", key, err)
	case "KMS.ThrottlingException", "KMS.KMSInternalException", "ThrottlingException", "ConditionalRequestConflict", "OperationAborted", "RequestTimeout", "SlowDown", "InternalError",
		"IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch":
		return store.Transient(fmt.Errorf("%s: the store answered %s", key, code))
	}

	var untrusted *tls.CertificateVerificationError
	if errors.As(err, &untrusted) {
		return fmt.Errorf("the store's certificate is not trusted (%w); name its authority in AWS_CA_BUNDLE", untrusted.Err)
	}
	var unsent *smithyhttp.RequestSendError
	if errors.As(err, &unsent) {
		return store.Transient(fmt.Errorf("cannot reach the store (%w); check --s3-endpoint and the network", unsent.Err))
	}
	// A reply that was cut off says nothing yet, whatever its status.
	var cut net.Error
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &cut) {
		return store.Transient(fmt.Errorf("%s: %w", key, err))
	}
	var answer *smithyhttp.ResponseError
	if errors.As(err, &answer) {
		status := answer.HTTPStatusCode()
		if status >= 300 && status < 500 && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests {
			return fmt.Errorf("%s: the store answered %d (%w); check --repo and --s3-endpoint", key, status, answer.Err)
		}
	}
	return store.Transient(fmt.Errorf("%s: %w", key, err))
}
