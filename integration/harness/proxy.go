package harness

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// Fault is what a Proxy does with a request.
type Fault int

// The faults.
const (
	Pass          Fault = iota
	Deny                // 403 AccessDenied
	Conflict            // 412, whatever the conditions
	Fail500             // without reaching the store
	Fail503             // likewise
	Reset               // the connection is closed without an answer
	Stall               // no answer until the client gives up
	LoseReply           // the store acts, and then the connection is closed
	CutBody             // half of the answer's body, and then the connection is closed
	Unconditional       // the store acts as if the request had no conditions
)

// Proxy stands between Tidemark and the S3 server, and injects faults.
type Proxy struct {
	URL      string
	Requests atomic.Int64
	Sent     atomic.Int64 // bytes of the answers' bodies

	target string
	client *http.Client
	decide atomic.Pointer[func(*http.Request) Fault]
}

// NewProxy returns a proxy that passes everything on.
func NewProxy(tb testing.TB, target string) *Proxy {
	p := &Proxy{target: target, client: &http.Client{Transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64}}}
	p.Set(nil)
	server := httptest.NewServer(p)
	tb.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
		p.client.CloseIdleConnections()
	})
	p.URL = server.URL
	return p
}

// Set chooses the fault for each request from now on. Nil passes them all.
func (p *Proxy) Set(decide func(*http.Request) Fault) {
	if decide == nil {
		decide = func(*http.Request) Fault { return Pass }
	}
	p.decide.Store(&decide)
}

// ReadOnly is what credentials without write access meet.
func ReadOnly(r *http.Request) Fault {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		return Pass
	}
	return Deny
}

// Reads reports whether a request fetches an object with part in its key.
func Reads(r *http.Request, part string) bool {
	return r.Method == http.MethodGet && strings.Contains(r.URL.Path, part)
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.Requests.Add(1)
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	refuse := func(status int, code string) {
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>injected</Message></Error>", code)
	}
	switch fault := (*p.decide.Load())(r); fault {
	case Deny:
		refuse(http.StatusForbidden, "AccessDenied")
	case Conflict:
		refuse(http.StatusPreconditionFailed, "PreconditionFailed")
	case Fail500:
		refuse(http.StatusInternalServerError, "InternalError")
	case Fail503:
		refuse(http.StatusServiceUnavailable, "SlowDown")
	case Stall:
		<-r.Context().Done()
	case Reset:
		panic(http.ErrAbortHandler)
	default:
		p.forward(w, r, body, fault)
	}
}

func (p *Proxy) forward(w http.ResponseWriter, r *http.Request, body []byte, fault Fault) {
	out, err := http.NewRequest(r.Method, p.target+r.RequestURI, bytes.NewReader(body))
	if err != nil {
		panic(err)
	}
	out.Header, out.Host = r.Header.Clone(), r.Host // the signature covers the host
	if fault == Unconditional {
		signAnew(out)
	}
	answer, err := p.client.Do(out)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	defer answer.Body.Close()
	if fault == LoseReply {
		panic(http.ErrAbortHandler)
	}
	answer.Header.Del("Date") // this server's own is exact
	maps.Copy(w.Header(), answer.Header)
	w.WriteHeader(answer.StatusCode)
	if fault == CutBody && answer.ContentLength > 1 {
		n, _ := io.CopyN(w, answer.Body, answer.ContentLength/2)
		p.Sent.Add(n)
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
	n, _ := io.Copy(w, answer.Body)
	p.Sent.Add(n)
}

// signAnew drops a request's conditions, which its signature covers.
func signAnew(r *http.Request) {
	for _, name := range []string{"If-Match", "If-None-Match", "Authorization", "User-Agent"} {
		r.Header.Del(name)
	}
	err := v4.NewSigner().SignHTTP(r.Context(), aws.Credentials{AccessKeyID: AccessKey, SecretAccessKey: SecretKey},
		r, r.Header.Get("X-Amz-Content-Sha256"), "s3", "us-east-1", time.Now())
	if err != nil {
		panic(err)
	}
}
