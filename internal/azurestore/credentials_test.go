package azurestore

import (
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

// only is a transport that reaches one server.
type only struct{ server *httptest.Server }

func (o only) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Host != o.server.Listener.Addr().String() {
		return nil, fmt.Errorf("%s is not the test's server", r.URL.Host)
	}
	return o.server.Client().Transport.RoundTrip(r)
}

// entra is a mock that numbers its tokens, and a store that takes only those after revoked.
type entra struct{ issued, revoked atomic.Int64 }

func (e *entra) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	tenant := "https://" + r.Host + "/tenant"
	switch {
	case strings.HasSuffix(r.URL.Path, "openid-configuration"):
		fmt.Fprintf(w, `{"token_endpoint": "%[1]s/token", "authorization_endpoint": "%[1]s/authorize", "issuer": "%[1]s/v2.0"}`, tenant)
	case r.URL.Path == "/tenant/token" && (r.FormValue("client_secret")+r.FormValue("client_assertion") != "right" || !strings.Contains(r.FormValue("scope"), scope)):
		http.Error(w, `{"error": "invalid_client"}`, http.StatusUnauthorized)
	case r.URL.Path == "/tenant/token":
		fmt.Fprintf(w, `{"access_token": "token-%d", "token_type": "Bearer", "expires_in": 3600}`, e.issued.Add(1))
	case r.Header.Get("Authorization") != fmt.Sprint("Bearer token-", e.issued.Load()) || e.issued.Load() <= e.revoked.Load():
		refuse(w, http.StatusUnauthorized, "InvalidAuthenticationInfo")
	default:
		fmt.Fprint(w, listing("", ""))
	}
}

// open first makes sure that the variable keeps the SDK from its own search.
func (e *entra) open(t *testing.T, name, value string) (store.Store, error) {
	server := httptest.NewTLSServer(e)
	t.Cleanup(server.Close)
	setOnly(t, map[string]string{authorityVariable: server.URL, tenantVariable: "tenant", clientVariable: "client", name: value})
	c := config{container: "backups", account: "first", endpoint: server.URL + "/first"}
	if chosen, err := chooseCredential(c, os.Getenv); err != nil || chosen.method == asHost {
		t.Fatalf("%s chooses %q, %v", name, chosen.method, err)
	}
	return open(t.Context(), c, &http.Client{Transport: only{server}}, nil)
}

func TestTokensOfEntraIDAreRenewed(t *testing.T) {
	file := filepath.Join(t.TempDir(), "token")
	if err := os.WriteFile(file, []byte("right"), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, value := range map[string]string{secretVariable: "right", federatedVariable: file} {
		var e entra
		s, err := e.open(t, name, value)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		_, first := s.List(t.Context(), "")
		e.revoked.Store(1)
		_, second := s.List(t.Context(), "")
		_, third := s.List(t.Context(), "")
		if first != nil || !store.IsTransient(second) || third != nil || e.issued.Load() != 2 {
			t.Errorf("%s: got %v, %v and %v with %d tokens", name, first, second, third, e.issued.Load())
		}
	}
}

func TestAWrongSecretIsExplainedAndNotShown(t *testing.T) {
	_, err := new(entra).open(t, secretVariable, "sesame")
	if err == nil || !strings.Contains(err.Error(), "invalid_client") || !strings.Contains(err.Error(), "service principal") || strings.ContainsAny(err.Error(), "\n") || strings.Contains(err.Error(), "sesame") {
		t.Errorf("got %v", err)
	}
}
