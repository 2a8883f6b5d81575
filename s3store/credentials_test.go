package s3store

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

const profiles = `
[profile static]
aws_access_key_id = test
aws_secret_access_key = test

[profile role]
role_arn = arn:aws:iam::123456789012:role/test
source_profile = static

[profile container]
region = us-east-1
`

// withIssuer returns the settings of a mock store, and has a mock issue the
// credentials of the profiles "role" and "container".
func withIssuer(t *testing.T, profile string, issuer, bucket http.HandlerFunc) Config {
	serve := func(handler http.HandlerFunc) string {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		return server.URL
	}
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	file, issuerURL := filepath.Join(t.TempDir(), "config"), serve(issuer)
	if err := os.WriteFile(file, []byte(profiles), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, value := range map[string]string{
		"AWS_CONFIG_FILE": file, "AWS_SHARED_CREDENTIALS_FILE": file + ".none", "AWS_EC2_METADATA_DISABLED": "true",
		"AWS_ENDPOINT_URL_STS": issuerURL, "AWS_CONTAINER_CREDENTIALS_FULL_URI": issuerURL, "AWS_MAX_ATTEMPTS": "1",
	} {
		t.Setenv(name, value)
	}
	return Config{Bucket: "bucket", Endpoint: serve(bucket), Profile: profile}
}

// issue answers as STS does.
func issue(w http.ResponseWriter, token string, life time.Duration) {
	fmt.Fprintf(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>test</AccessKeyId>
		<SecretAccessKey>test</SecretAccessKey><SessionToken>%s</SessionToken><Expiration>%s</Expiration>
		</Credentials></AssumeRoleResult></AssumeRoleResponse>`, token, time.Now().Add(life).UTC().Format(time.RFC3339))
}

func TestAFailedRenewalIsNotTheStoresAnswer(t *testing.T) {
	for code, status := range map[string]int{"Throttling": 400, "IDPCommunicationError": 400, "AccessDenied": 403} {
		var requests atomic.Int64
		s, err := Open(t.Context(), withIssuer(t, "role", func(w http.ResponseWriter, _ *http.Request) {
			if requests.Add(1) != 2 {
				issue(w, "token", -time.Hour)
				return
			}
			w.WriteHeader(status)
			fmt.Fprintf(w, "<ErrorResponse><Error><Code>%s</Code></Error></ErrorResponse>", code)
		}, func(http.ResponseWriter, *http.Request) {}))
		if err != nil {
			t.Fatal(err)
		}
		_, _, err = s.Get(t.Context(), "key", 10)
		if !store.IsTransient(err) || errors.Is(err, store.ErrDenied) || !strings.Contains(err.Error(), code) {
			t.Errorf("%s: got %v, want it named in an error worth a retry", code, err)
		}
		if _, _, err := s.Get(t.Context(), "key", 10); err != nil {
			t.Errorf("after %s: %v", code, err)
		}
	}
}

func TestExpiredCredentialsAreRenewedIfTheyCanBe(t *testing.T) {
	for _, code := range []string{"ExpiredToken", "TokenRefreshRequired", "InvalidAccessKeyId", "InvalidToken"} {
		for profile, renewable := range map[string]bool{"role": true, "static": false} {
			var issued atomic.Int64
			s, err := Open(t.Context(), withIssuer(t, profile, func(w http.ResponseWriter, _ *http.Request) {
				issue(w, fmt.Sprint(issued.Add(1)), time.Hour)
			}, func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("X-Amz-Security-Token") != "2" {
					w.WriteHeader(http.StatusBadRequest)
					fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
				}
			}))
			if err != nil {
				t.Fatal(err)
			}
			_, first := s.Put(t.Context(), "key", nil, store.Condition{})
			_, second := s.Put(t.Context(), "key", nil, store.Condition{})
			if first == nil || store.IsTransient(first) != renewable || (second == nil) != renewable {
				t.Errorf("%s with profile %s: got %v, and then %v", code, profile, first, second)
			}
		}
	}
}

func TestASilentIssuerIsGivenUp(t *testing.T) {
	for _, profile := range []string{"role", "container"} {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		var requests atomic.Int64
		_, err := open(ctx, withIssuer(t, profile, func(w http.ResponseWriter, _ *http.Request) {
			if requests.Add(1) == 1 {
				<-ctx.Done()
			}
			w.WriteHeader(http.StatusForbidden)
		}, func(http.ResponseWriter, *http.Request) {}), httpstore.IssuerLimits{Request: 50 * time.Millisecond, Warning: time.Hour, Total: time.Hour})
		if err == nil || ctx.Err() != nil {
			t.Errorf("profile %s: got %v, want the request to end by itself", profile, err)
		}
		cancel()
	}
}

func TestTransfersDoNotShareTheIssuersTimeout(t *testing.T) {
	nothing := func(http.ResponseWriter, *http.Request) {}
	s, err := Open(t.Context(), withIssuer(t, "static", nothing, nothing))
	if err != nil {
		t.Fatal(err)
	}
	client := s.(*bucket).client.Options().HTTPClient.(headerReader).HTTPClient.(*awshttp.BuildableClient)
	if limit := client.GetTimeout(); limit != 0 {
		t.Errorf("a transfer is limited to %s", limit)
	}
}
