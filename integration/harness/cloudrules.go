package harness

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
)

// This file puts before the emulators some rules of the real services that they lack. Each is
// written from its service's documentation.

func serve(tb testing.TB, handler http.HandlerFunc) (url string) {
	server := httptest.NewServer(handler)
	tb.Cleanup(server.Close)
	return server.URL
}

var uploadName = regexp.MustCompile(`"name":"[^"]*"`)

// OneWriteASecond returns the emulator behind Google's limit on the writes to one name, at its
// strictest: it allows no burst, and counts a write whose condition fails.
func (g FakeGCS) OneWriteASecond(tb testing.TB) FakeGCS {
	next := NewProxy(tb, g.URL)
	var mu sync.Mutex
	last := map[string]time.Time{}
	tooSoon := func(name string) bool {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(last[name]) < time.Second {
			return true
		}
		last[name] = time.Now()
		return false
	}
	g.URL = serve(tb, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if strings.HasPrefix(r.URL.Path, "/upload/") && tooSoon(r.URL.Path+string(uploadName.Find(body))) {
			http.Error(w, `{"error": {"errors": [{"reason": "rateLimitExceeded"}]}}`, http.StatusTooManyRequests)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		next.ServeHTTP(w, r)
	})
	return g
}

// Immutable returns the emulator with version-level immutability, and a locked default policy.
// It keeps no earlier versions, and only names them.
func (a Azurite) Immutable(tb testing.TB, period time.Duration) Azurite {
	next := NewProxy(tb, a.URL)
	var locks sync.Map
	a.URL = serve(tb, func(w http.ResponseWriter, r *http.Request) {
		const untilHeader = "X-Ms-Immutability-Policy-Until-Date"
		query := r.URL.Query()
		until, locked := locks.Load(r.URL.Path)
		switch {
		case locked && r.Method == http.MethodDelete:
			w.Header().Set("X-Ms-Error-Code", "BlobImmutableDueToPolicy")
			w.WriteHeader(http.StatusConflict)
			return
		case locked && query.Get("comp") == "immutabilityPolicies":
			locks.Store(r.URL.Path, r.Header.Get(untilHeader))
			return
		case r.Method == http.MethodPut && !query.Has("restype"):
			// A write with a condition on absence fails if there is a blob, and so leaves its lock.
			if !locked || r.Header.Get("If-None-Match") == "" {
				locks.Store(r.URL.Path, time.Now().Add(period).UTC().Format(http.TimeFormat))
			}
			w.Header().Set("X-Ms-Version-Id", time.Now().UTC().Format("2006-01-02T15:04:05.0000000Z"))
		case locked:
			w.Header().Set("X-Ms-Version-Id", "2000-01-01T00:00:00.0000000Z")
			w.Header().Set(untilHeader, fmt.Sprint(until))
			w.Header().Set("X-Ms-Immutability-Policy-Mode", "locked")
		}
		next.ServeHTTP(w, r)
	})
	return a
}
