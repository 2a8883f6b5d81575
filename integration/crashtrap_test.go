package integration

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"syscall"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// crashPoint is the nth store operation of a kind, and what happens at it.
// Counting by kind keeps a point in its place when operations run side by side.
type crashPoint struct {
	kind  string
	nth   int
	kill  bool // or else this operation fails from now on
	after bool // the store acts first
}

func (p crashPoint) String() string {
	return fmt.Sprint(map[bool]string{true: "kill ", false: "fail "}[p.kill], map[bool]string{true: "after ", false: "before "}[p.after], p.kind, " ", p.nth)
}

var (
	crashPlace = regexp.MustCompile(`^(/bucket-\d+/?)?(pg\d*/)?(formations/default/)?(nodes/main/)?`)
	crashNames = regexp.MustCompile(`\d{8}T\d{6}[^/]*|\b[a-z2-7]{16}$|[0-9A-F][-0-9A-F/]{4,}[0-9A-F]`)
)

// crashKind is a request without the names that differ between runs.
func crashKind(r *http.Request) string {
	verb, key := r.Method, r.URL.Path
	if query := r.URL.Query(); query.Has("list-type") {
		verb, key = "LIST", query.Get("prefix")
	} else if query.Has("delete") {
		verb = http.MethodDelete
	}
	return verb + " " + strings.ReplaceAll(crashNames.ReplaceAllString(crashPlace.ReplaceAllString(key, ""), "N"), "/", ".")
}

// crashTrap springs on one process at one point. With no point it only records.
type crashTrap struct {
	point crashPoint
	proxy *harness.Proxy

	mu      sync.Mutex
	victim  *harness.Process
	seen    map[string]int
	points  []crashPoint // that the victim has passed
	failing string       // the request that sprang the trap
	hits    int
}

// crashStart runs a command into a trap.
func crashStart(l *harness.Lab, point crashPoint, start func(*harness.Lab) *harness.Process) *crashTrap {
	trap := &crashTrap{point: point, proxy: harness.NewProxy(l, harness.SharedS3(l).URL), seen: map[string]int{}}
	server := httptest.NewServer(trap)
	l.Cleanup(server.Close)
	trap.mu.Lock()
	defer trap.mu.Unlock()
	trap.victim = start(l.With("AWS_ENDPOINT_URL="+server.URL, "TIDEMARK_STORE_PATIENCE=50ms", "TIDEMARK_LEASE_TTL=3s"))
	return trap
}

// catches counts a request, and reports whether it is the one.
func (c *crashTrap) catches(r *http.Request) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	kind, request := crashKind(r), r.Method+r.RequestURI
	c.seen[kind]++
	for _, kill := range []bool{true, false} {
		c.points = append(c.points, crashPoint{kind, c.seen[kind], kill, false})
		if r.Method != http.MethodGet && r.Method != http.MethodHead { // a read leaves no trace to be before or after
			c.points = append(c.points, crashPoint{kind, c.seen[kind], kill, true})
		}
	}
	if kind == c.point.kind && c.seen[kind] == c.point.nth {
		c.failing = request
	}
	if request == c.failing {
		c.hits++
	}
	return request == c.failing
}

func (c *crashTrap) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	if !c.catches(r) {
		c.proxy.ServeHTTP(w, r)
		return
	}
	if c.point.after {
		c.proxy.ServeHTTP(httptest.NewRecorder(), r)
	}
	if c.point.kill {
		c.victim.Signal(syscall.SIGKILL)
	}
	w.WriteHeader(http.StatusInternalServerError)
}

func (c *crashTrap) caught() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.hits
}

func (c *crashTrap) passed() []crashPoint {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.points
}

// await waits for a condition, unless the victim ends first or has run into
// the failure often enough to have given up on it and begun again.
func (c *crashTrap) await(l *harness.Lab, what string, done func() bool) {
	l.Helper()
	harness.Eventually(l, what, func() bool { return c.victim.Ended() || c.caught() > 5 || done() })
}
