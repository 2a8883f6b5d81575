package console

import (
	"net/http"
	"strings"
	"testing"
)

func TestGuards(t *testing.T) {
	c := testConsole(t)
	for header, code := range map[string]int{
		"Authorization: ":                          http.StatusUnauthorized,
		"Authorization: Bearer ":                   http.StatusUnauthorized,
		"Authorization: Bearer " + testToken + "x": http.StatusUnauthorized,
		"Authorization: Basic " + testToken:        http.StatusUnauthorized,

		"Host: ":                       http.StatusForbidden,
		"Host: rebound.example:8432":   http.StatusForbidden,
		"Host: localhost.example":      http.StatusForbidden,
		"Host: 127.0.0.1.example:8432": http.StatusForbidden,
		"Host: 0.0.0.0:8432":           http.StatusForbidden,

		"Origin: http://other.example":  http.StatusForbidden,
		"Origin: http://127.0.0.1:3000": http.StatusForbidden,
		"Origin: null":                  http.StatusForbidden,
		"Sec-Fetch-Site: cross-site":    http.StatusForbidden,
		"Sec-Fetch-Site: same-site":     http.StatusForbidden,
	} {
		t.Run(header, func(t *testing.T) {
			for _, route := range []string{
				"GET /api/console", "GET /api/status", "GET /api/drops", "GET /api/forks", "GET /api/forks/a", "GET /api/other",
				"POST /api/forks", "DELETE /api/forks/a", "OPTIONS /api/forks",
			} {
				method, path, _ := strings.Cut(route, " ")
				wantError(t, ask(c, method, path, `{"to": "now"}`, header), code, "console")
			}
		})
	}
	wantEmpty(t, c.Dir)

	for _, header := range []string{
		"Host: localhost:9000", "Host: localhost", "Host: [::1]:8432", "Origin: http://127.0.0.1:8432", "Sec-Fetch-Site: same-origin",
	} {
		if w := ask(c, "GET", "/api/forks", "", header); w.Code != http.StatusOK {
			t.Errorf("%s: %d: %s", header, w.Code, w.Body)
		}
	}
}

func TestOtherSitesCanOnlyLinkToThePage(t *testing.T) {
	c := testConsole(t)
	const cross, link = "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"
	w := ask(c, "GET", "/", "", "Authorization: ", cross, link)
	if w.Code != http.StatusOK || !strings.Contains(w.Header().Get("Content-Security-Policy"), "default-src 'none'") || strings.Contains(w.Body.String(), testToken) {
		t.Errorf("%d, %v: %s", w.Code, w.Header(), w.Body)
	}
	wantError(t, ask(c, "GET", "/api/forks", "", cross, link), http.StatusForbidden, "another site")
	wantError(t, ask(c, "GET", "/", "", cross, "Sec-Fetch-Dest: iframe"), http.StatusForbidden, "another site")
	wantError(t, ask(c, "GET", "/", "", "Host: rebound.example", link), http.StatusForbidden, "use localhost")
}

func TestLoopback(t *testing.T) {
	for address, want := range map[string]string{
		"127.0.0.1:0": "127.0.0.1:0", "[::1]:8432": "[::1]:8432", "localhost:8432": "127.0.0.1:8432",
		":8432": "", "0.0.0.0:8432": "", "[::]:8432": "", "192.0.2.1:8432": "", "db.example:8432": "", "8432": "", "127.0.0.1:99999": "",
	} {
		if got, err := Loopback(address); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v; want %q", address, got, err, want)
		}
	}
}
