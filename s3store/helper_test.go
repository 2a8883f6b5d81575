package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const printKeys = `echo '{"Version": 1, "AccessKeyId": "test", "SecretAccessKey": "the-secret"}'`

// withHelper returns the settings of a mock store whose credentials come from a script:
// directly for the profile "helper", and by way of a role for "chained".
func withHelper(t *testing.T, profile, script string) Config {
	c := withIssuer(t, profile, func(w http.ResponseWriter, _ *http.Request) { issue(w, "token", time.Hour) }, func(http.ResponseWriter, *http.Request) {})
	path := filepath.Join(t.TempDir(), "helper")
	more := fmt.Sprintf("[profile helper]\ncredential_process = sh %s\n[profile chained]\nrole_arn = arn:aws:iam::123456789012:role/test\nsource_profile = helper\n", path)
	if err := errors.Join(os.WriteFile(path, []byte(script), 0o600), os.WriteFile(os.Getenv("AWS_CONFIG_FILE"), []byte(more), 0o600)); err != nil {
		t.Fatal(err)
	}
	return c
}

func TestAHelpersOutputIsNeverShown(t *testing.T) {
	for _, profile := range []string{"helper", "chained"} {
		for _, script := range []string{"echo warning; " + printKeys, printKeys + "; echo warning", printKeys + "; exit 1", "echo the-secret"} {
			if _, err := Open(t.Context(), withHelper(t, profile, script)); err == nil || strings.Contains(err.Error(), "the-secret") || !strings.Contains(err.Error(), "credential_process") {
				t.Errorf("%s, %s: got %v", profile, script, err)
			}
		}
	}
}

func TestAHungHelperIsEndedWithItsChildren(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	c := withHelper(t, "helper", "(sleep 600; :) 3>"+pipe+"; :")
	cfg, err := c.load(t.Context(), time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() { _, _ = providerOf(cfg).Retrieve(ctx) }()

	held, err := os.Open(pipe) // which waits for the helper's child
	if err != nil {
		t.Fatal(err)
	}
	defer held.Close()
	cancel()
	_ = held.SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := io.ReadAll(held); err != nil {
		t.Errorf("the helper's child lives on: %v", err)
	}
}

func TestKeysThatWereChangedInAFileAreFound(t *testing.T) {
	nothing := func(http.ResponseWriter, *http.Request) {}
	s, err := Open(t.Context(), withIssuer(t, "static", nothing, func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "Credential=changed/") {
			w.WriteHeader(http.StatusForbidden)
			fmt.Fprint(w, "<Error><Code>InvalidAccessKeyId</Code></Error>")
		}
	}))
	if err == nil {
		err = os.WriteFile(os.Getenv("AWS_CONFIG_FILE"), []byte(strings.Replace(profiles, "id = test", "id = changed", 1)), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	_, first := s.Put(t.Context(), "key", nil, store.Condition{})
	if _, second := s.Put(t.Context(), "key", nil, store.Condition{}); first == nil || second != nil {
		t.Errorf("got %v, and then %v", first, second)
	}
}
