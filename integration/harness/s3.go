package harness

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"
	"golang.org/x/sys/unix"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// The S3 server is installed as a tool, so that it stays out of go.mod.
const versitygw = "github.com/versity/versitygw/cmd/versitygw@v1.8.0"

// The S3 server's credentials.
const (
	AccessKey = "tidemark-test"
	SecretKey = "s3cret-of-the-test-store"
)

// S3Server is a running S3 server.
type S3Server struct {
	Product Product
	URL     string
	Dir     string // its buckets are directories here, and its objects files
	cmd     *exec.Cmd
}

var (
	shared   *S3Server
	sharedMu sync.Mutex
	buckets  atomic.Int32
)

// SharedS3 returns the run's S3 server.
func SharedS3(tb testing.TB) *S3Server {
	tb.Helper()
	sharedMu.Lock()
	defer sharedMu.Unlock()
	if shared == nil {
		shared = StartS3(tb)
	}
	return shared
}

func stopS3() {
	if shared != nil {
		shared.Stop()
	}
}

// StartS3 starts an S3 server of the caller's own, with more options for it.
func StartS3(tb testing.TB, options ...string) *S3Server {
	tb.Helper()
	program := filepath.Join(cache(), "bin", "versitygw")
	if _, err := os.Stat(program); err != nil {
		install := exec.Command("go", "install", versitygw)
		install.Env = append(os.Environ(), "GOBIN="+filepath.Dir(program))
		if out, err := install.CombinedOutput(); err != nil {
			tb.Fatalf("install %s: %v: %s", versitygw, err, out)
		}
	}
	dir, err := os.MkdirTemp(root, "s3-") //nolint:usetesting // it outlives the test that starts it
	Check(tb, err)
	address := fmt.Sprint("127.0.0.1:", FreePorts(1))
	s := &S3Server{Product: Versity, URL: "http://" + address, Dir: filepath.Join(dir, "buckets")}
	Check(tb, os.Mkdir(s.Dir, 0o755))
	args := append([]string{"--port", address, "--access", AccessKey, "--secret", SecretKey, "--quiet", "--keep-alive"}, options...)
	if !slices.Contains(args, "posix") { // which the back end's options follow
		args = append(args, "posix")
	}
	if !hasAttributes(s.Dir) {
		Check(tb, os.Mkdir(filepath.Join(dir, "meta"), 0o755))
		args = append(args, "--sidecar", filepath.Join(dir, "meta"))
	}
	s.cmd = exec.Command(program, append(args, s.Dir)...)
	s.cmd.Env = []string{"AWS_EC2_METADATA_DISABLED=true"}
	pg.DieWithParent(s.cmd, syscall.SIGKILL)
	Check(tb, s.cmd.Start())
	Eventually(tb, "the S3 server", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return s
}

func hasAttributes(dir string) bool { return unix.Setxattr(dir, "user.probe", []byte("1"), 0) == nil }

// Stop ends the server.
func (s *S3Server) Stop() {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
}

// Client returns a client with all rights.
func (s *S3Server) Client(options ...func(*s3.Options)) *s3.Client {
	return s3.New(s3.Options{
		Region: "us-east-1", BaseEndpoint: &s.URL, UsePathStyle: true,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{AccessKeyID: AccessKey, SecretAccessKey: SecretKey}, nil
		}),
	}, options...)
}

// AddUser makes an access key with the usual secret and no rights, in a server
// that was started with --iam-dir.
func (s *S3Server) AddUser(tb testing.TB, name string) {
	tb.Helper()
	cmd := exec.Command(s.cmd.Path, "admin", "--access", AccessKey, "--secret", SecretKey, "--endpoint-url", s.URL,
		"create-user", "--access", name, "--secret", SecretKey, "--role", "user")
	cmd.Env = s.cmd.Env
	if out, err := cmd.CombinedOutput(); err != nil {
		tb.Fatalf("%v: %s", err, out)
	}
}

// NewBucket makes a bucket that is removed after the test.
func (s *S3Server) NewBucket(tb testing.TB, options ...func(*s3.Options)) string {
	tb.Helper()
	name := fmt.Sprint("bucket-", buckets.Add(1))
	_, err := s.Client(options...).CreateBucket(context.Background(), &s3.CreateBucketInput{Bucket: &name})
	Check(tb, err)
	tb.Cleanup(func() { _ = os.RemoveAll(filepath.Join(s.Dir, name)) })
	return name
}

// AWSEnv is the environment that keeps the SDK on the given endpoint.
func AWSEnv(endpoint string) []string {
	return []string{
		"AWS_ENDPOINT_URL=" + endpoint, "AWS_ACCESS_KEY_ID=" + AccessKey, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_REGION=us-east-1",
		"AWS_EC2_METADATA_DISABLED=true", "AWS_CONFIG_FILE=/dev/null", "AWS_SHARED_CREDENTIALS_FILE=/dev/null",
	}
}

// withMD5 adds the Content-MD5 that older stores want with a change of a bucket.
func withMD5(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, smithyhttp.AddContentChecksumMiddleware)
}
