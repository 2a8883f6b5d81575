package integration

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// imageTag is the tag that stands for the version v1.2.3+test.
const imageTag = "v1.2.3_test"

// imageBuilder builds the program that makes the image.
var imageBuilder = sync.OnceValues(func() (string, error) {
	path := filepath.Join(harness.Programs(), "image-builder")
	if out, err := distCommand(distCheckout+"/packaging/image", "go", "build", "-o", path, ".").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build packaging/image: %w: %s", err, out)
	}
	return path, nil
})

// buildImage writes an archive of binaries, which are given as ARCHITECTURE=PATH.
func buildImage(t *testing.T, binaries ...string) string {
	t.Helper()
	builder, err := imageBuilder()
	harness.Check(t, err)
	archive := filepath.Join(t.TempDir(), "image.tar")
	distRun(t, distCheckout, builder, append([]string{"-version", "v1.2.3+test", "-time", "1700000000", "-license", "LICENSE", "-out", archive}, binaries...)...)
	return archive
}

// imageConfig is the part of an image's configuration that a runtime starts it by.
type imageConfig struct {
	User                 string
	Entrypoint, Cmd, Env []string
	Labels               map[string]string
}

// unpackImage has skopeo choose an architecture's image from a source, and umoci unpack it in a directory.
func unpackImage(t *testing.T, source, arch, dir string) (root string, config imageConfig) {
	t.Helper()
	distNeeds(t, "skopeo", "umoci")
	layout := filepath.Join(t.TempDir(), "layout") + ":chosen"
	distRun(t, "", "skopeo", "--insecure-policy", "--override-os", "linux", "--override-arch", arch, "copy", source, "oci:"+layout)
	distRun(t, "", "umoci", "unpack", "--rootless", "--image", layout, dir)
	var file struct {
		Architecture string
		Config       imageConfig
	}
	harness.Check(t, json.Unmarshal([]byte(distRun(t, "", "skopeo", "inspect", "--config", "oci:"+layout)), &file))
	if file.Architecture != arch {
		t.Fatalf("%s gave an image for %s, want %s", source, file.Architecture, arch)
	}
	return filepath.Join(dir, "rootfs"), file.Config
}

// checkImage reads an archive both as an OCI layout and as what `docker save` writes.
func checkImage(t *testing.T, archive, tag, arch, binary string) {
	for _, source := range []string{"oci-archive:" + archive, "docker-archive:" + archive + ":tidemark:" + tag + "-" + arch} {
		root, config := unpackImage(t, source, arch, filepath.Join(t.TempDir(), "bundle"))
		distRun(t, "", "cmp", binary, root+config.Entrypoint[0])
		distRun(t, "", "cmp", distCheckout+"/LICENSE", root+"/usr/share/licenses/tidemark/LICENSE")
		if config.User != "999:999" || config.Labels["org.opencontainers.image.licenses"] != "Apache-2.0" || config.Labels["org.opencontainers.image.version"] == "" {
			t.Errorf("%s is configured as %+v", source, config)
		}
		if names := authorities(t, root+"/etc/ssl/certs/ca-certificates.crt"); !slices.Contains(names, "Amazon Root CA 1") || !slices.Contains(names, "GTS Root R1") {
			t.Errorf("the large stores' authorities are not among %q", names)
		}
	}
}

// authorities returns the names in a file of certificates.
func authorities(t *testing.T, path string) (names []string) {
	text, err := os.ReadFile(path)
	harness.Check(t, err)
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		certificate, err := x509.ParseCertificate(block.Bytes)
		harness.Check(t, err)
		names = append(names, certificate.Subject.CommonName)
	}
	return names
}

// TestImageArchive packs small files in place of binaries. TestDist checks the archive of the real ones.
func TestImageArchive(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	harness.Check(t, errors.Join(os.WriteFile(dir+"/amd64", []byte("one"), 0o600), os.WriteFile(dir+"/arm64", []byte("another"), 0o600)))
	binaries := []string{"amd64=" + dir + "/amd64", "arm64=" + dir + "/arm64"}
	archive := buildImage(t, binaries...)
	for _, arch := range []string{"amd64", "arm64"} {
		checkImage(t, archive, imageTag, arch, dir+"/"+arch)
	}
	distRun(t, "", "cmp", archive, buildImage(t, binaries...))
}
