package azurestore

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/storage/azblob/container"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// apiVersion has all that the store uses. The SDK asks for its own newest, which a region or an
// emulator may not have yet.
const apiVersion = "2023-11-03"

// open returns a store that makes one attempt for each call and sets no deadlines.
func open(ctx context.Context, c config, client *http.Client, log *slog.Logger) (store.Store, error) {
	chosen, err := chooseCredential(c, os.Getenv)
	if err != nil {
		return nil, err
	}
	b := &blobs{config: c, prefix: store.KeyPrefix(c.prefix), method: chosen.method}
	sender := &sender{client: client, blobs: b}
	options := &container.ClientOptions{
		ClientOptions: azcore.ClientOptions{
			Transport:       sender,
			Retry:           policy.RetryOptions{MaxRetries: -1},
			PerCallPolicies: []policy.Policy{pinnedVersion{}},
		},
		ExpectContinueBehavior: container.ExpectContinueOptions{Mode: container.ExpectContinueModeOff},
	}
	address := c.endpoint + "/" + c.container
	switch chosen.method {
	case byKey:
		key, err := container.NewSharedKeyCredential(c.account, chosen.secret)
		if err != nil {
			return nil, errors.New("the Azure account key is not base64; copy it again from the storage account's access keys")
		}
		b.client, err = container.NewClientWithSharedKeyCredential(address, key, options)
		return b, err
	case bySAS:
		sender.sas, err = readSAS(chosen.secret)
	default:
		b.token, err = chosen.method.firstToken(ctx, client, cmp.Or(log, slog.New(slog.DiscardHandler)))
	}
	if err != nil {
		return nil, err
	}
	b.client, err = container.NewClientWithNoCredential(address, options)
	return b, err
}

// readSAS returns a token as a query. It takes one with or without the URL before it.
func readSAS(token string) (string, error) {
	if _, query, whole := strings.Cut(token, "?"); whole {
		token = query
	}
	// A signature is base64, so a plus in it is never a space.
	query, err := url.ParseQuery(strings.ReplaceAll(token, "+", "%2B"))
	if err != nil || query.Get("sig") == "" {
		return "", errors.New("the SAS token has no signature; copy all of it, and put it in quotes, since a shell ends it at the first &")
	}
	return query.Encode(), nil
}

// pinnedVersion is the policy that sets apiVersion, before a request is signed.
type pinnedVersion struct{}

func (pinnedVersion) Do(req *policy.Request) (*http.Response, error) {
	// The SDK has set it under this very name, which Header.Set would not replace.
	req.Raw().Header["x-ms-version"] = []string{apiVersion}
	return req.Next()
}

// sender is the SDK's transport. It adds the SAS or the token itself, so that neither can get into
// the SDK's errors or its log.
type sender struct {
	client *http.Client
	blobs  *blobs
	sas    string
}

// unsent is the error of a request that got no answer, as the Store reports it.
type unsent struct{ error }

func (s *sender) Do(original *http.Request) (*http.Response, error) {
	req := original.Clone(original.Context())
	if s.sas != "" {
		req.URL.RawQuery = strings.TrimPrefix(req.URL.RawQuery+"&"+s.sas, "&")
	}
	if s.blobs.token != nil {
		token, err := s.blobs.token.Retrieve(req.Context())
		if err != nil {
			return nil, unsent{store.Transient(err)}
		}
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := httpstore.Timed(s.client, req, &s.blobs.clock, dateLag)
	if err != nil {
		return nil, unsent{httpstore.Unsent(httpstore.WithoutURL(err), "SSL_CERT_FILE", s.blobs.config.endpoint)}
	}
	resp.Request = original
	// The SDK reads all of any answer but a download.
	if isDownload := req.Method == http.MethodGet && !original.URL.Query().Has("comp"); !isDownload || resp.StatusCode >= http.StatusMultipleChoices {
		resp.Body = http.MaxBytesReader(nil, resp.Body, httpstore.MaxPage)
	}
	if resp.Header.Get("X-Ms-Version-Id") != "" {
		s.blobs.versioned.Store(true)
	}
	return resp, nil
}

// dateLag bounds how old an answer's Date is. Azure's is rounded down from a time that can itself be a second old.
const dateLag = 2 * time.Second
