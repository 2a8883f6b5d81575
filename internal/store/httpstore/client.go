// Package httpstore has what the stores that are reached over HTTP share.
package httpstore

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Tune suits a transport to many large transfers at once, whose bytes must arrive as they are stored.
func Tune(t *http.Transport) {
	t.MaxIdleConnsPerHost = 32
	t.DisableCompression = true
	t.ReadBufferSize = 16 << 10
	t.WriteBufferSize = 32 << 10
}

// NewClient returns a client that sets no deadline and follows no redirect.
func NewClient() *http.Client {
	t := &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: 90 * time.Second, Protocols: new(http.Protocols)}
	Tune(t)
	// With HTTP/2, an attempt that follows a stalled one would use the same connection.
	t.Protocols.SetHTTP1(true)
	return &http.Client{Transport: t, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// Doer sends a request, as an http.Client does.
type Doer interface {
	Do(*http.Request) (*http.Response, error)
}

// Timed sends a request, and has a clock observe the Date of the answer. That of a server's
// error is left out, since it may be a proxy's. The Date is behind the store's time by less than lag.
func Timed(client Doer, req *http.Request, clock *store.Clock, lag time.Duration) (*http.Response, error) {
	sent := time.Now()
	resp, err := client.Do(req)
	if err == nil && resp.StatusCode < http.StatusInternalServerError {
		if stamp, err := http.ParseTime(resp.Header.Get("Date")); err == nil {
			clock.Observe(sent, time.Now(), stamp, lag)
		}
	}
	return resp, err
}

// CheckEndpoint refuses what is no address of a service. The example is one that is, and
// variables says where credentials go instead.
func CheckEndpoint(service, endpoint, example, variables string) error {
	if endpoint == "" {
		return nil
	}
	u, err := url.Parse(endpoint)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return errors.New("the " + service + " endpoint must be a URL such as " + example)
	}
	if u.User != nil {
		return errors.New("the " + service + " endpoint must not hold credentials; set " + variables)
	}
	return nil
}

// BareEndpoint returns an endpoint without its last slash. It refuses one with a query, which
// could be a signature.
func BareEndpoint(service, endpoint, example, variables string) (string, error) {
	if strings.ContainsAny(endpoint, "?#") {
		return "", errors.New("the " + service + " endpoint must end before any ? or #; credentials go in " + variables)
	}
	return strings.TrimRight(endpoint, "/"), CheckEndpoint(service, endpoint, example, variables)
}

// Encrypted reports whether an endpoint is one that a token may be sent to.
func Encrypted(endpoint string) bool { return strings.HasPrefix(strings.ToLower(endpoint), "https:") }
