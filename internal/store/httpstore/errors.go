package httpstore

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// maxReason bounds what is quoted of a store's message.
const maxReason = 600

// Reason returns the code and the message of a store's refusal, made fit to print.
func Reason(code, message string) string {
	text := shorten(code)
	if message = strings.TrimSpace(message); message != "" && message != code {
		text += ": " + shorten(message)
	}
	return human.Printable(text)
}

func shorten(text string) string { return strings.ToValidUTF8(text[:min(len(text), maxReason)], "") }

// Unsent explains the failure of a request that got no answer. It advises to name a certificate's
// authority in a variable, or to check a setting.
func Unsent(err error, variable, setting string) error {
	var untrusted *tls.CertificateVerificationError
	if errors.As(err, &untrusted) {
		return fmt.Errorf("the store's certificate is not trusted (%w); name its authority in %s", untrusted.Err, variable)
	}
	return store.Transient(fmt.Errorf("cannot reach the store (%w); check %s and the network", err, setting))
}

// WithoutURL takes the request's URL out of a client's error, since its query may hold a secret.
func WithoutURL(err error) error {
	var failed *url.Error
	if errors.As(err, &failed) {
		return failed.Err
	}
	return err
}

// Final reports whether a status means that the same request would be refused again.
func Final(status int) bool {
	return status >= 300 && status < 500 && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests
}

// ByStatus explains a refusal that only its status describes. If it is final, the error names
// what to check.
func ByStatus(key string, status int, said, check string) error {
	if Final(status) {
		return fmt.Errorf("%s: the store answered %d (%s); check %s", key, status, said, check)
	}
	return store.Transient(fmt.Errorf("%s: the store answered %d (%s)", key, status, said))
}

// Irreplaceable explains a write that a lock forbids. The last argument names a kind of lock
// that allows it.
func Irreplaceable(object, said, allowedBy string) error {
	return fmt.Errorf("%s: %w, by a lock (%s); Tidemark must be able to replace its lease and journal, as %s", object, store.ErrDenied, said, allowedBy)
}

// Needs adds the name of a permission to a denial.
func Needs(permission string, err error) error {
	if errors.Is(err, store.ErrDenied) {
		return fmt.Errorf("%w, which must allow %s", err, permission)
	}
	return err
}
