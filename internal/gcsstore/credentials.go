package gcsstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/google"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

const (
	// fileVariable names a file of credentials, and textVariable holds what such a file does.
	fileVariable     = "GOOGLE_APPLICATION_CREDENTIALS"
	textVariable     = "GOOGLE_CREDENTIALS"
	emulatorVariable = "STORAGE_EMULATOR_HOST"

	// scope is the one that every kind of credentials takes. The account's roles set its rights.
	scope = "https://www.googleapis.com/auth/cloud-platform"

	maxCredentials = 1 << 20
)

// emulator returns the endpoint that the environment names, which may lack its scheme there.
func emulator(getenv func(string) string) string {
	host := withoutAPIPath(strings.TrimSpace(getenv(emulatorVariable)))
	if host == "" || strings.Contains(host, "://") {
		return host
	}
	return "http://" + host
}

// needsToken is false for an emulator, and wherever a token would cross the network in the clear.
func (c config) needsToken(getenv func(string) string) bool {
	return c.endpoint == "" || httpstore.Encrypted(c.endpoint) && c.endpoint != emulator(getenv)
}

// source is where credentials come from. The zero value is the metadata server.
type source struct {
	file string
	text string
}

// chooseSource looks where Google's libraries look for the application default credentials.
func chooseSource(getenv func(string) string, exists func(path string) bool) source {
	if file := getenv(fileVariable); file != "" {
		return source{file: file}
	}
	text := strings.TrimSpace(getenv(textVariable))
	if strings.HasPrefix(text, "{") || text != "" && !exists(text) {
		return source{text: text}
	} else if text != "" {
		// Terraform, whose variable this is, also takes a path in it.
		return source{file: text}
	}
	dir := cmp.Or(getenv("CLOUDSDK_CONFIG"), filepath.Join(cmp.Or(getenv("HOME"), "/"), ".config", "gcloud"))
	if file := filepath.Join(dir, "application_default_credentials.json"); exists(file) {
		return source{file: file}
	}
	return source{}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// tokens reads the source afresh, so that a key which has been changed in its file is found.
func (s source) tokens(ctx context.Context) (oauth2.TokenSource, error) {
	if s == (source{}) {
		return google.ComputeTokenSource(""), nil
	}
	data := []byte(s.text)
	origin := textVariable
	if s.file != "" {
		var err error
		origin = s.file
		data, err = smallfile.Read(s.file, maxCredentials)
		if err != nil && (strings.ContainsAny(s.file, "{\n") || errors.Is(err, syscall.ENAMETOOLONG)) {
			// The error is not shown, since it quotes what is likely to be a key.
			return nil, fmt.Errorf("%s must name a file; the file's text goes in %s", fileVariable, textVariable)
		} else if err != nil {
			return nil, err
		}
	}
	var header struct {
		Type google.CredentialsType `json:"type"`
	}
	if json.Unmarshal(data, &header) != nil || header.Type == "" {
		return nil, errors.New(origin + " does not hold the JSON of a key, a user or an external account")
	}
	found, err := google.CredentialsFromJSONWithType(ctx, data, header.Type, scope)
	if err != nil {
		return nil, err
	}
	return found.TokenSource, nil
}

// token asks the source's issuer for a token.
func (s source) token(ctx context.Context) (httpstore.Issued[string], error) {
	tokens, err := s.tokens(ctx)
	var token *oauth2.Token
	if err == nil {
		token, err = tokens.Token()
	}
	switch {
	case err != nil && strings.Contains(err.Error(), "unable to parse"):
		// The library quotes all that an external account's program printed.
		return httpstore.Issued[string]{}, errors.New("the answer of the credentials' issuer cannot be read, and is not shown here")
	case err != nil:
		return httpstore.Issued[string]{}, httpstore.OneLine(err)
	case token.AccessToken == "":
		return httpstore.Issued[string]{}, errors.New("the issuer's answer has no token")
	}
	return httpstore.Issued[string]{Value: token.AccessToken, Expires: token.Expiry}, nil
}

// firstToken returns the credentials of the environment, once they have given a token.
func firstToken(ctx context.Context, transport http.RoundTripper, log *slog.Logger) (*httpstore.Credentials[string], error) {
	// A fork's daemon and a standby get this variable, and run in other directories.
	if file := os.Getenv(fileVariable); !filepath.IsAbs(file) && exists(file) {
		if whole, err := filepath.Abs(file); err == nil {
			_ = os.Setenv(fileVariable, whole) // The name is ours, so it is valid.
		}
	}
	from := chooseSource(os.Getenv, exists)
	client := &http.Client{Transport: transport, Timeout: httpstore.DefaultIssuerLimits.Request}
	c := &httpstore.Credentials[string]{
		Fetch: func(ctx context.Context) (httpstore.Issued[string], error) {
			return from.token(context.WithValue(ctx, oauth2.HTTPClient, client))
		},
		Service: "Google Cloud",
		Source:  "the issuer of tokens",
		Check:   fileVariable + ", or the service account of this host",
		Limits:  httpstore.DefaultIssuerLimits,
		Log:     log,
	}
	return c, c.First(ctx, "set "+fileVariable+", run `gcloud auth application-default login`, or give this host a service account")
}
