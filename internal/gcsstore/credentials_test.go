package gcsstore

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// issuer is a mock that numbers its tokens, and a store that takes only the newest.
type issuer struct {
	*httptest.Server
	issued atomic.Int64
	// revoked is the newest token that the store no longer takes.
	revoked atomic.Int64
	down    atomic.Bool
}

func newIssuer(t *testing.T) *issuer {
	i := &issuer{}
	i.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/token" && i.down.Load():
			http.Error(w, `{"error": "invalid_grant"}`, http.StatusForbidden)
		case r.URL.Path == "/token":
			w.Header().Set("Content-Type", "application/json")
			fmt.Fprintf(w, `{"access_token": "token-%d", "token_type": "Bearer", "expires_in": 3600}`, i.issued.Add(1))
		case r.Header.Get("Authorization") != fmt.Sprint("Bearer token-", i.issued.Load()) || i.issued.Load() <= i.revoked.Load():
			refuse(w, http.StatusUnauthorized, "authError", "Invalid Credentials")
		default:
			fmt.Fprint(w, emptyListing)
		}
	}))
	t.Cleanup(i.Close)
	t.Setenv(emulatorVariable, "")
	return i
}

// open is given a file's name or text, so that the metadata server is never the source.
func (i *issuer) open(t *testing.T, file, text string) (store.Store, error) {
	if file == "" && text == "" {
		t.Fatal("the test has no credentials")
	}
	t.Setenv(fileVariable, file)
	t.Setenv(textVariable, text)
	return open(t.Context(), config{bucket: "bucket", endpoint: i.URL}, i.Client(), nil)
}

func written(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func (i *issuer) user() string {
	return fmt.Sprintf(`{"type": "authorized_user", "client_id": "id", "client_secret": "sesame", "refresh_token": "sesame", "token_uri": "%s/token"}`, i.URL)
}

func TestEachKindOfCredentialsIsRenewed(t *testing.T) {
	i := newIssuer(t)
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	quotedKey, _ := json.Marshal(string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})))
	for kind, text := range map[string]string{
		"a user":            i.user(),
		"a service account": fmt.Sprintf(`{"type": "service_account", "client_email": "a@b.test", "private_key": %s, "token_uri": "%s/token"}`, quotedKey, i.URL),
		"an external account": fmt.Sprintf(`{"type": "external_account", "audience": "pool", "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
			"token_url": "%s/token", "credential_source": {"file": %q}}`, i.URL, written(t, "subject")),
	} {
		s, err := i.open(t, written(t, text), "")
		if err != nil {
			t.Fatalf("%s: %v", kind, err)
		}
		_, first := s.List(t.Context(), "")
		i.revoked.Store(i.issued.Load())
		_, second := s.List(t.Context(), "")
		_, third := s.List(t.Context(), "")
		if first != nil || !store.IsTransient(second) || third != nil {
			t.Errorf("%s: got %v, %v and %v", kind, first, second, third)
		}
	}
}

func TestAFailedRenewalIsNotTheStoresAnswer(t *testing.T) {
	i := newIssuer(t)
	s, err := i.open(t, "", i.user())
	if err != nil {
		t.Fatal(err)
	}
	i.revoked.Store(1)
	i.down.Store(true)
	_, _ = s.List(t.Context(), "") // The store rejects the token.
	_, err = s.List(t.Context(), "")
	if !store.IsTransient(err) || !errors.Is(err, store.ErrNoCredentials) || errors.Is(err, store.ErrDenied) || !strings.Contains(err.Error(), "invalid_grant") {
		t.Errorf("got %v", err)
	}
}

func TestBadCredentialsAreExplainedAndNotShown(t *testing.T) {
	i := newIssuer(t)
	for _, c := range []struct{ file, text, says string }{
		{"/no/such/file", "", "/no/such/file"},
		{i.user(), "", "the file's text goes in"},
		{strings.Repeat("sesame", 100), "", "the file's text goes in"},
		{written(t, "sesame"), "", "does not hold the JSON"},
		{"", `{"private_key": sesame}`, "does not hold the JSON"},
		{"", fmt.Sprintf(`{"type": "service_account", "private_key": "sesame", "token_uri": "%s/token"}`, i.URL), "private key"},
	} {
		if _, err := i.open(t, c.file, c.text); err == nil || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("want %q, and got %v", c.says, err)
		}
	}
}

func TestARelativeFileIsFoundFromAnotherDirectory(t *testing.T) {
	i := newIssuer(t)
	file := written(t, i.user())
	t.Chdir(filepath.Dir(file))
	if _, err := i.open(t, "file", ""); err != nil || os.Getenv(fileVariable) != file {
		t.Errorf("other processes are given %q, %v", os.Getenv(fileVariable), err)
	}
}
