package console

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

// policy lets the page load only its own files, and has the browser refuse to
// turn any string into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Loopback returns an address to listen on, unless other hosts could reach it.
func Loopback(address string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if _, errPort := strconv.ParseUint(port, 10, 16); err != nil || errPort != nil {
		return "", fmt.Errorf("%q is not an address; write it like 127.0.0.1:8432", address)
	}
	if !isLoopback(host) {
		return "", fmt.Errorf("%q is not a loopback address, and the console listens on no other; to reach it from elsewhere use a tunnel, as in `ssh -L %s:127.0.0.1:%[2]s HOST`", address, port)
	}
	// The name is not left to a resolver, which might give another address.
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port), nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// CheckToken refuses a token that a browser could not send in a header.
func CheckToken(token string) error {
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("a token is ASCII letters, digits and punctuation, with no spaces; leave it out for a random one")
	}
	return nil
}

// guard keeps other sites out, whether they name this address or point a name
// of their own at it. Any port will do, since a tunnel may change it.
func guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		switch {
		case !isLoopback((&url.URL{Host: r.Host}).Hostname()):
			fail(w, refuse(http.StatusForbidden, "the console does not answer to the name %q; use localhost or 127.0.0.1", r.Host))
		case crossSite(r) && !followsLink(r):
			fail(w, refuse(http.StatusForbidden, "the request came from another site; open the URL that the console printed"))
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// crossSite reports whether a browser says that a request comes from another site. It is stricter
// than http.CrossOriginProtection, which lets every GET through. Other programs send neither
// header.
func crossSite(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	origin := r.Header.Get("Origin")
	return site != "" && site != "same-origin" && site != "none" || origin != "" && !strings.EqualFold(origin, "http://"+r.Host)
}

// followsLink is true of a click on the console's URL in a runbook or a web
// terminal. The page that it opens holds no data.
func followsLink(r *http.Request) bool {
	return r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
}

// requireToken lets through only the requests that have the token as their bearer token.
func requireToken(token string, next http.Handler) http.Handler {
	// Hashes are compared, so that not even the token's length shows in the time taken.
	want := sha256.Sum256([]byte(token))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(given))
		if subtle.ConstantTimeCompare(got[:], want[:]) != 1 || given == "" || !strings.EqualFold(scheme, "Bearer") {
			w.Header().Set("WWW-Authenticate", "Bearer")
			fail(w, refuse(http.StatusUnauthorized, "the token is missing or wrong; send the one that the console printed as `Authorization: Bearer TOKEN`"))
			return
		}
		next.ServeHTTP(w, r)
	})
}
