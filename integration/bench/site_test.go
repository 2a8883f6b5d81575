package bench

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// site is where the tools keep their repositories.
type site struct {
	name string
	root string // under which each repository's objects are files

	// Of an S3 server.
	bucket, address, certificate, accessLog string
	client                                  *s3.Client
}

func (s *site) requests() int64 {
	log, _ := os.ReadFile(s.accessLog)
	return int64(bytes.Count(log, []byte("\n")))
}

// sites returns those that BENCH_STORES wants. The S3 server speaks TLS, as
// pgBackRest requires and real stores do.
func sites(l *harness.Lab) []*site {
	var all []*site
	if wanted("STORES", "s3") || wanted("STORES", "distant") {
		near := startS3(l)
		if wanted("STORES", "s3") {
			all = append(all, near)
		}
		if wanted("STORES", "distant") {
			far := *near
			far.name, far.address = "S3 at 20 ms", delay(l, near.address, 20*time.Millisecond)
			all = append(all, &far)
		}
	}
	if wanted("STORES", "directory") {
		all = append(all, &site{name: "a directory", root: l.Mkdir("repos")})
	}
	return all
}

func startS3(l *harness.Lab) *site {
	dir := l.Mkdir("tls")
	s := &site{name: "S3", certificate: dir + "/cert.pem", accessLog: dir + "/access.log"}
	out, err := exec.Command("openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", "/CN=localhost",
		"-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost", "-keyout", dir+"/key.pem", "-out", s.certificate).CombinedOutput()
	if err != nil {
		l.Fatalf("openssl: %v: %s", err, out)
	}
	server := harness.StartS3(l, "--cert", s.certificate, "--key", dir+"/key.pem", "--access-log", s.accessLog)
	l.Cleanup(server.Stop)
	s.address = strings.TrimPrefix(server.URL, "http://")
	server.URL = "https://" + s.address
	authority := x509.NewCertPool()
	pem, err := os.ReadFile(s.certificate)
	harness.Check(l, err)
	authority.AppendCertsFromPEM(pem)
	trusting := func(o *s3.Options) {
		o.HTTPClient = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: authority}, MaxIdleConnsPerHost: 16}}
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	}
	s.bucket = server.NewBucket(l, trusting)
	s.client = server.Client(trusting)
	s.root = filepath.Join(server.Dir, s.bucket)
	return s
}

// env is what an AWS client needs. A directory's has an endpoint where nothing listens.
func (s *site) env() []string {
	if s.bucket == "" {
		return harness.AWSEnv("http://127.0.0.1:1")
	}
	return append(harness.AWSEnv("https://"+s.address), "AWS_CA_BUNDLE="+s.certificate)
}

// delay relays connections, and holds back the client each time that it starts
// to speak: once for a request, and once for each step of a handshake.
func delay(l *harness.Lab, target string, by time.Duration) (address string) {
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", harness.FreePorts(1)))
	harness.Check(l, err)
	l.Cleanup(func() { _ = listener.Close() })
	relay := func(from, to net.Conn, each func()) {
		defer to.Close() //nolint:errcheck // the other direction ends with it
		for buf := make([]byte, 256<<10); ; {
			n, err := from.Read(buf)
			each()
			if _, writeErr := to.Write(buf[:n]); err != nil || writeErr != nil {
				return
			}
		}
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target)
			if err != nil {
				_ = client.Close()
				continue
			}
			var speaking atomic.Bool
			go relay(server, client, func() { speaking.Store(false) })
			go relay(client, server, func() {
				if !speaking.Swap(true) {
					time.Sleep(by)
				}
			})
		}
	}()
	return listener.Addr().String()
}
