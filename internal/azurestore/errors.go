package azurestore

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// refusal is an answer that is no success.
type refusal struct {
	status int
	// code is empty unless the answer is the service's own.
	code    string
	message string
}

// refusalOf returns the zero value for an error that is no refusal.
func refusalOf(err error) refusal {
	var answer *azcore.ResponseError
	if !errors.As(err, &answer) {
		return refusal{}
	}
	var body struct{ Message string }
	if data, err := runtime.Payload(answer.RawResponse); err == nil {
		_ = xml.Unmarshal(data, &body) // A proxy's answer has no message.
	}
	// The other lines have only the request's ID and time.
	message, _, _ := strings.Cut(body.Message, "\n")
	return refusal{status: answer.StatusCode, code: answer.ErrorCode, message: message}
}

// immutable reports whether a policy or a legal hold protects the blob.
func (r refusal) immutable() bool { return strings.HasPrefix(r.code, "BlobImmutableDueTo") }

func errNotAzure(key string) error {
	return fmt.Errorf("%s: the answer is not that of Azure Blob Storage; check the endpoint and any proxy", key)
}

// transientCodes are the codes of refusals that a later attempt may not meet, whatever their status.
var transientCodes = []string{"Md5Mismatch", "ServerBusy", "OperationTimedOut", "InternalError", "PendingCopyOperation", "BlobModifiedWhileReading"}

// explain maps an SDK error to the Store's errors. Only BlobNotFound proves a blob absent: a
// bare 404 may come from a proxy or a wrong endpoint.
func (b *blobs) explain(key string, err error) error {
	var notSent unsent
	r := refusalOf(err)
	object := "azure://" + b.config.container + "/" + b.prefix + key
	said := httpstore.Reason(cmp.Or(r.code, http.StatusText(r.status)), r.message)
	switch {
	case errors.As(err, &notSent):
		return notSent.error
	case r.status == 0:
		// The answer was cut off, or could not be read.
		return store.Transient(fmt.Errorf("%s: %w", key, httpstore.OneLine(err)))
	case slices.Contains(transientCodes, r.code):
		return store.Transient(fmt.Errorf("%s: the store answered %s", key, said))
	case r.immutable():
		return httpstore.Irreplaceable(object, said, "version-level immutability allows and a policy on the container does not")
	case httpstore.Final(r.status) && (strings.Contains(r.code, "Encryption") || strings.HasPrefix(r.code, "KeyVault")):
		return fmt.Errorf("%s: the store cannot use the encryption key (%s); check encryption-scope, and that scope's key", object, said)
	}
	switch r.code {
	case "BlobNotFound":
		return fmt.Errorf("%s: %w", key, store.ErrNotFound)
	case "ConditionNotMet", "BlobAlreadyExists":
		return fmt.Errorf("%s: %w", key, store.ErrConflict)
	case "InvalidRange":
		return fmt.Errorf("%s: %w", key, store.ErrShort)
	case "ContainerNotFound", "ContainerBeingDeleted":
		return fmt.Errorf("container %q does not exist at %s; create it, or check the URL and the account", b.config.container, b.config.endpoint)
	case "BlobArchived", "BlobBeingRehydrated":
		return fmt.Errorf("%s is in the archive tier (%s); rehydrate it, and keep lifecycle rules from moving the repository's blobs", object, said)
	case "AuthenticationFailed", "InvalidAuthenticationInfo", "NoAuthenticationInformation":
		return b.explainRejection(said)
	case "KeyBasedAuthenticationNotPermitted":
		return fmt.Errorf("the account takes no key, nor a SAS token made with one (%s); unset them, and use Entra ID", said)
	}
	if r.status == http.StatusForbidden && r.code != "" {
		return fmt.Errorf("%s: %w (%s); check the account's network rules, and %s", object, store.ErrDenied, said, b.rights())
	}
	return httpstore.ByStatus(key, r.status, said, "the container, the account and the endpoint")
}

// explainRejection is for credentials that the store does not take.
func (b *blobs) explainRejection(said string) error {
	if b.token == nil {
		return fmt.Errorf("the store rejected %s (%s); check that it is whole and still valid for %s, and this host's clock", b.method, said, b.config.endpoint)
	}
	b.token.Reject()
	return store.Transient(fmt.Errorf("the store rejected the token (%s); check %s, and that the account is in its tenant", said, b.method))
}

// rights says what decides whether a request is allowed.
func (b *blobs) rights() string {
	switch b.method {
	case byKey:
		return "that the account key is right"
	case bySAS:
		return "the SAS token's permissions and expiry"
	default:
		return "the Storage Blob Data role of " + string(b.method)
	}
}
