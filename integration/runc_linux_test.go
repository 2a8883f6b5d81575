package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// This file runs containers under runc: as process 1, with a read-only root and no capabilities.

// The names of the two images, in the examples.
const (
	plainImage    = "tidemark"
	postgresImage = "tidemark-postgres"
)

// storeInside is where a container finds the S3 server, on its own loopback.
const storeInside = "127.0.0.1:9000"

// builtImage is the unpacked image of the program under test.
var builtImage struct {
	sync.Mutex
	root   string
	config imageConfig
}

// tidemarkImage returns that image, and builds it the first time.
func tidemarkImage(t *testing.T) (root string, config imageConfig) {
	t.Helper()
	builtImage.Lock()
	defer builtImage.Unlock()
	if builtImage.root == "" {
		binary := filepath.Join(t.TempDir(), "tidemark")
		distRun(t, distCheckout, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-ldflags", "-s -w", "-o", binary, "./cmd/tidemark")
		archive := buildImage(t, runtime.GOARCH+"="+binary)
		builtImage.root, builtImage.config = unpackImage(t, "oci-archive:"+archive, runtime.GOARCH, filepath.Join(harness.Programs(), "image"))
	}
	return builtImage.root, builtImage.config
}

// container says what to run. What it leaves out comes from the image.
type container struct {
	image            string
	entrypoint, args []string
	env              []string
	uid, gid         int
	groups           []int
	// volumes are the host's directories, by where they are mounted.
	volumes map[string]string
}

// sandbox is a network that has only a loopback, and the containers in it.
type sandbox struct {
	t       *testing.T
	lab     *harness.Lab
	network string
	state   string
}

func newSandbox(t *testing.T, l *harness.Lab) *sandbox {
	t.Helper()
	distNeeds(t, "runc")
	if wrappers, _ := filepath.Glob("/usr/lib/*/libnss_wrapper.so"); len(wrappers) == 0 || os.Geteuid() != 0 {
		harness.SkipLoudly(t, "containers need root, and what scripts/install-containers.sh installs")
	}
	network, listener, err := newNetwork()
	if errors.Is(err, unix.EPERM) {
		harness.SkipLoudly(t, "containers need the right to make namespaces")
	}
	harness.Check(t, err)
	store, err := url.Parse(harness.SharedS3(t).URL)
	harness.Check(t, err)
	proxy := httputil.NewSingleHostReverseProxy(store)
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	server := &http.Server{Handler: proxy}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = errors.Join(server.Close(), network.Close()) })
	return &sandbox{t: t, lab: l, network: fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), network.Fd()), state: l.Path("runc")}
}

// newNetwork makes a network namespace, and listens in it at storeInside.
func newNetwork() (network *os.File, listener net.Listener, err error) {
	const own = "/proc/thread-self/ns/net"
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(own)
	if err != nil {
		return nil, nil, err
	}
	defer home.Close()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, unix.Setns(int(home.Fd()), unix.CLONE_NEWNET)) }()
	socket, errSocket := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	loopback, errName := unix.NewIfreq("lo")
	if err := errors.Join(errSocket, errName); err != nil {
		return nil, nil, err
	}
	loopback.SetUint16(unix.IFF_UP)
	if err := errors.Join(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback), unix.Close(socket)); err != nil {
		return nil, nil, err
	}
	if network, err = os.Open(own); err != nil {
		return nil, nil, err
	}
	listener, err = net.Listen("tcp", storeInside)
	return network, listener, err
}

// object is a part of runc's configuration.
type object = map[string]any

func bind(from, to, access string) object {
	return object{"type": "bind", "source": from, "destination": to, "options": []string{"bind", access}}
}

// layOut makes a root file system for a container, and returns the mounts and the configuration of its image.
func (s *sandbox) layOut(image, root string) ([]object, imageConfig) {
	from, config := tidemarkImage(s.t)
	distRun(s.t, "", "cp", "-al", from, root)
	if image == plainImage {
		return nil, config
	}
	if image != postgresImage {
		s.t.Fatalf("there is no image %q", image)
	}
	// This stands in for what packaging/Dockerfile makes, with the host's PostgreSQL.
	var mounts []object
	for _, path := range []string{"/bin", "/lib", "/lib64", "/usr/bin", "/usr/lib", "/usr/lib64", "/usr/share", "/etc/alternatives", "/etc/ld.so.cache"} {
		if _, err := os.Stat(path); err == nil {
			mounts = append(mounts, bind(path, path, "ro"))
		}
	}
	install := harness.Install(s.t, 0)
	prefix := filepath.Dir(install.Bin)
	mounts = append(mounts, bind(prefix, prefix, "ro"))
	samples, _ := filepath.Glob(fmt.Sprintf("/usr/share/postgresql/%d/postgresql.conf.sample", install.Version))
	others, _ := filepath.Glob(prefix + "/share/postgresql.conf.sample")
	for _, sample := range append(samples, others...) {
		text, err := os.ReadFile(sample)
		harness.Check(s.t, err)
		harness.Check(s.t, os.WriteFile(root+".sample", append(text, "listen_addresses = '*'\nunix_socket_directories = '/var/run/postgresql, /tmp'\n"...), 0o644))
		mounts = append(mounts, bind(root+".sample", sample, "ro"))
	}
	script := os.Getenv("TIDEMARK_TEST_ENTRYPOINT")
	if script == "" {
		script = "testdata/docker-entrypoint.sh"
	}
	distRun(s.t, "", "install", "-m", "755", script, root+"/usr/local/bin/docker-entrypoint.sh")
	harness.Check(s.t, errors.Join(
		os.WriteFile(root+"/etc/passwd", []byte("root:x:0:0::/root:/bin/sh\npostgres:x:999:999::/var/lib/postgresql:/bin/sh\n"), 0o644),
		os.Mkdir(root+"/docker-entrypoint-initdb.d", 0o755)))
	env := []string{"PATH=/usr/local/bin:" + install.Bin + ":/usr/bin:/bin", "LANG=C.UTF-8"}
	return mounts, imageConfig{Entrypoint: []string{"docker-entrypoint.sh"}, Cmd: []string{"postgres"}, Env: env}
}

// running is a container that has been started. Its Process is runc, which passes signals on and exits as the
// container does.
type running struct {
	*harness.Process
	sandbox *sandbox
	id      string
}

func (s *sandbox) start(c container) *running {
	s.t.Helper()
	bundle := s.lab.Mkdir("container")
	mounts, image := s.layOut(c.image, bundle+"/rootfs")
	mounts = append(mounts,
		object{"type": "proc", "source": "proc", "destination": "/proc"},
		object{"type": "tmpfs", "source": "tmpfs", "destination": "/dev", "options": []string{"mode=755"}},
		object{"type": "tmpfs", "source": "shm", "destination": "/dev/shm", "options": []string{"mode=1777", "size=64m", "noexec"}})
	for to, from := range c.volumes {
		mounts = append(mounts, bind(from, to, "rw"))
	}
	args := slices.Concat(c.entrypoint, c.args)
	switch {
	case c.entrypoint != nil:
	case c.args != nil:
		args = slices.Concat(image.Entrypoint, c.args)
	default:
		args = slices.Concat(image.Entrypoint, image.Cmd)
	}
	config, err := json.Marshal(object{
		"ociVersion": "1.0.2", "hostname": "postgres-0", "mounts": mounts,
		"root": object{"path": "rootfs", "readonly": true},
		"process": object{
			"args": args, "env": slices.Concat(image.Env, c.env), "cwd": "/", "noNewPrivileges": true, "capabilities": object{},
			"user": object{"uid": c.uid, "gid": c.gid, "additionalGids": c.groups},
		},
		"linux": object{"namespaces": []object{{"type": "pid"}, {"type": "ipc"}, {"type": "uts"}, {"type": "mount"}, {"type": "network", "path": s.network}}},
	})
	harness.Check(s.t, errors.Join(err, os.WriteFile(bundle+"/config.json", config, 0o600)))
	id := "tidemark-" + filepath.Base(s.lab.Dir) + "-" + filepath.Base(bundle)
	r := &running{Process: s.lab.Launch(s.runc("run", "--bundle", bundle, id)), sandbox: s, id: id}
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("%q: %s", args, r.Process)
		}
		// One that has ended is gone already.
		_ = s.runc("delete", "--force", id).Run()
	})
	return r
}

func (s *sandbox) runc(args ...string) *exec.Cmd {
	return exec.Command("runc", append([]string{"--root", s.state}, args...)...)
}

// exec runs another process in the container.
func (r *running) exec(args ...string) (string, error) {
	out, err := r.sandbox.runc(append([]string{"exec", r.id}, args...)...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%q: %w: %s", args, err, out)
	}
	return strings.TrimSpace(string(out)), err
}

// signal sends a signal to process 1, and returns its exit status.
func (r *running) signal(name string) int {
	r.sandbox.t.Helper()
	if out, err := r.sandbox.runc("kill", r.id, name).CombinedOutput(); err != nil {
		r.sandbox.t.Fatalf("runc kill: %v: %s", err, out)
	}
	return r.Wait()
}

// ends waits for the container, which must exit with a status and have printed something.
func (r *running) ends(status int, says string) {
	r.sandbox.t.Helper()
	if r.Wait() != status || !strings.Contains(r.Stdout()+r.Stderr(), says) {
		r.sandbox.t.Fatalf("want status %d and %q, but %s", status, says, r.Process)
	}
}

// await waits for a condition, which cannot come once the container has ended.
func (r *running) await(what string, done func() bool) {
	r.sandbox.t.Helper()
	harness.Eventually(r.sandbox.t, what, func() bool {
		if r.Ended() {
			r.sandbox.t.Fatalf("waiting for %s, but %s", what, r.Process)
		}
		return done()
	})
}

// sql runs statements in the container's server, as a client in another pod would: with a password, and at
// an address that is not localhost's.
func (r *running) sql(statements string) string {
	r.sandbox.t.Helper()
	out, err := r.exec("psql", "-XAtq", "host=127.0.0.2 user=postgres password="+serverPassword, "-c", statements)
	harness.Check(r.sandbox.t, err)
	return out
}

const serverPassword = "of-the-test-server"
