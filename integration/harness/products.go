package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// Product is a make of S3 server.
type Product string

// The products that the tests can start.
const (
	Versity   Product = "versitygw"
	MinIO     Product = "MinIO"
	SeaweedFS Product = "SeaweedFS"
	Ceph      Product = "Ceph"
)

// StartProduct starts a server that can keep versions, for the length of a test.
func StartProduct(tb testing.TB, product Product) *S3Server {
	tb.Helper()
	dir, err := os.MkdirTemp(root, "store-") //nolint:usetesting // its paths must be short enough for sockets
	Check(tb, err)
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	if product == Versity {
		s := StartS3(tb, "posix", "--versioning-dir", dir)
		tb.Cleanup(s.Stop)
		return s
	}

	d := daemons{tb, dir}
	address := fmt.Sprint("127.0.0.1:", FreePorts(1))
	map[Product]func(string){MinIO: d.startMinIO, SeaweedFS: d.startSeaweedFS, Ceph: d.startCeph}[product](address)
	s := &S3Server{Product: product, URL: "http://" + address, Dir: dir}
	Eventually(tb, string(product)+" to store an object", func() bool {
		client := s.Client(func(o *s3.Options) { o.RetryMaxAttempts = 1 })
		_, _ = client.CreateBucket(tb.Context(), &s3.CreateBucketInput{Bucket: aws.String("ready")})
		_, err := client.PutObject(tb.Context(), &s3.PutObjectInput{Bucket: aws.String("ready"), Key: aws.String("ready"), Body: strings.NewReader("x")})
		return err == nil
	})
	return s
}

// daemons runs a store's programs in a directory.
type daemons struct {
	testing.TB
	dir string
}

func (d daemons) command(env []string, name string, args ...string) *exec.Cmd {
	d.Helper()
	program, err := exec.LookPath(filepath.Join(cache(), "stores", "bin", name))
	if err != nil {
		if program, err = exec.LookPath(name); err != nil {
			SkipLoudly(d, "the store whose program is %s; scripts/install-stores.sh installs it", name)
		}
	}
	cmd := exec.Command(program, args...)
	cmd.Dir = d.dir
	cmd.Env = append([]string{"HOME=" + d.dir, "PATH=" + os.Getenv("PATH"), "AWS_EC2_METADATA_DISABLED=true"}, env...)
	pg.DieWithParent(cmd, syscall.SIGKILL)
	return cmd
}

func (d daemons) run(env []string, name string, args ...string) {
	d.Helper()
	if out, err := d.command(env, name, args...).CombinedOutput(); err != nil {
		d.Fatalf("%s: %v: %s", name, err, out)
	}
}

func (d daemons) start(env []string, name string, args ...string) {
	d.Helper()
	cmd := d.command(env, name, args...)
	Check(d, cmd.Start())
	d.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
}

func (d daemons) write(name, content string) string {
	d.Helper()
	path := filepath.Join(d.dir, name)
	Check(d, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (d daemons) startMinIO(address string) {
	env := []string{"MINIO_ROOT_USER=" + AccessKey, "MINIO_ROOT_PASSWORD=" + SecretKey, "MINIO_BROWSER=off", "MINIO_UPDATE=off", "MINIO_CALLHOME_ENABLE=off"}
	d.start(env, "minio", "server", "--quiet", "--address", address, filepath.Join(d.dir, "data"))
}

func (d daemons) startSeaweedFS(address string) {
	users := fmt.Sprintf(`{"identities": [{"name": "admin", "actions": ["Admin"], "credentials": [{"accessKey": %q, "secretKey": %q}]}]}`, AccessKey, SecretKey)
	_, port, _ := strings.Cut(address, ":")
	args := []string{
		"-logdir=" + d.dir, "server", "-dir=" + d.dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
		"-master.volumeSizeLimitMB=128", "-volume.max=512", "-filer.localSocket=" + filepath.Join(d.dir, "filer.sock"),
		"-s3", "-s3.port=" + port, "-s3.port.iceberg=0", "-s3.config=" + d.write("users.json", users), "-s3.localSocket=" + filepath.Join(d.dir, "s3.sock"),
	}
	for _, service := range []string{"master", "volume", "filer", "s3"} {
		grpc := FreePorts(1)
		args = append(args, fmt.Sprintf("-%s.port.grpc=%d", service, grpc))
		if service != "s3" {
			args = append(args, fmt.Sprintf("-%s.port=%d", service, FreePorts(1)))
		}
		d.Cleanup(func() { _ = os.Remove(fmt.Sprintf("/tmp/seaweedfs-%s-grpc-%d.sock", service, grpc)) })
	}
	d.start(nil, "weed", args...)
}

// cephConfig is the smallest cluster: one monitor, and one OSD that keeps its data in memory.
const cephConfig = `[global]
fsid = %[1]s
mon_host = %[2]s
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
ms_mon_client_mode = crc
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
admin_socket =
run_dir = %[3]s
crash_dir = %[3]s
log_file = %[3]s/$name.log
mon_cluster_log_file = %[3]s/cluster.log
mon_data = %[3]s/monitor
mon_data_avail_crit = 1
osd_data = %[3]s/osd
osd_objectstore = memstore
memstore_device_bytes = 4294967296
osd_crush_chooseleaf_type = 0
osd_pool_default_size = 1
osd_pool_default_pg_num = 4
osd_pool_default_pgp_num = 4
rgw_data = %[3]s
rgw_frontends = beast endpoint=%[4]s
rgw_thread_pool_size = 32
`

func (d daemons) startCeph(address string) {
	const cluster = "7d3e1a52-6c0b-4f1e-9a55-0c1de3a2b7f4"
	monitor := fmt.Sprintf("[v2:127.0.0.1:%d]", FreePorts(1))
	env := []string{"CEPH_CONF=" + d.write("ceph.conf", fmt.Sprintf(cephConfig, cluster, monitor, d.dir, address))}
	Check(d, os.Mkdir(filepath.Join(d.dir, "osd"), 0o700))

	d.run(env, "monmaptool", "--create", "--fsid", cluster, "--addv", "one", monitor, "map")
	d.run(env, "ceph-mon", "--id", "one", "--mkfs", "--monmap", "map")
	d.start(env, "ceph-mon", "--id", "one", "--foreground", "--public-addrv", monitor)
	d.run(env, "ceph", "--connect-timeout", "60", "osd", "create")
	d.run(env, "ceph-osd", "--id", "0", "--mkfs")
	d.start(env, "ceph-osd", "--id", "0", "--foreground")
	d.run(env, "radosgw-admin", "user", "create", "--uid", "admin", "--display-name", "admin", "--access-key", AccessKey, "--secret", SecretKey)
	d.start(env, "radosgw", "--foreground")
}
