package main

import (
	"archive/tar"
	"bytes"
	"encoding/pem"
	"io"
	"os"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"golang.org/x/crypto/x509roots/fallback/bundle"
)

// This file makes the image of one architecture.

const (
	program = "usr/local/bin/tidemark"

	// user is postgres in the official PostgreSQL images, so that the two can share a volume or a socket. It
	// is a number, since Kubernetes cannot tell that a name is not root's.
	user = "999:999"
)

// file is an entry of a tar archive. A directory's name ends in a slash.
type file struct {
	name string
	mode int64
	data []byte
}

func (r release) image(architecture, binaryPath string) (v1.Image, error) {
	binary, err := os.ReadFile(binaryPath)
	if err != nil {
		return nil, err
	}
	var root bytes.Buffer
	if err := r.writeTar(&root, r.rootFiles(binary)); err != nil {
		return nil, err
	}
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(root.Bytes())), nil }
	layer, err := tarball.LayerFromOpener(open, tarball.WithMediaType(types.OCILayer), tarball.WithCompressionLevel(6), tarball.WithCompressedCaching)
	if err != nil {
		return nil, err
	}
	base := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	base, err = mutate.ConfigFile(base, r.config(architecture))
	if err != nil {
		return nil, err
	}
	return mutate.Append(base, mutate.Addendum{Layer: layer, History: v1.History{Created: v1.Time{Time: r.created}, CreatedBy: "make dist"}})
}

func (r release) rootFiles(binary []byte) []file {
	return []file{
		{name: "etc/", mode: 0o755},
		{name: "etc/ssl/", mode: 0o755},
		{name: "etc/ssl/certs/", mode: 0o755},
		{name: "etc/ssl/certs/ca-certificates.crt", mode: 0o644, data: certificates()},
		{name: "tmp/", mode: 0o1777},
		{name: "usr/", mode: 0o755},
		{name: "usr/local/", mode: 0o755},
		{name: "usr/local/bin/", mode: 0o755},
		{name: program, mode: 0o755, data: binary},
		{name: "usr/share/", mode: 0o755},
		{name: "usr/share/licenses/", mode: 0o755},
		{name: "usr/share/licenses/tidemark/", mode: 0o755},
		{name: "usr/share/licenses/tidemark/LICENSE", mode: 0o644, data: r.license},
	}
}

func (r release) config(architecture string) *v1.ConfigFile {
	return &v1.ConfigFile{
		OS:           "linux",
		Architecture: architecture,
		Created:      v1.Time{Time: r.created},
		RootFS:       v1.RootFS{Type: "layers"},
		Config: v1.Config{
			User:       user,
			Entrypoint: []string{"/" + program},
			Cmd:        []string{"--help"},
			Env:        []string{"PATH=/usr/local/bin:/usr/bin:/bin"},
			WorkingDir: "/",
			Labels: map[string]string{
				"org.opencontainers.image.title":       "Tidemark",
				"org.opencontainers.image.description": "Backup, WAL archiving and point-in-time recovery for PostgreSQL",
				"org.opencontainers.image.version":     r.version,
				"org.opencontainers.image.created":     r.created.Format(time.RFC3339),
				"org.opencontainers.image.licenses":    "Apache-2.0",
			},
		},
	}
}

// certificates returns Mozilla's root certificates as PEM. They come from a Go module, so that they do not
// depend on the host that builds the image.
func certificates() []byte {
	text := []byte("# Mozilla's root certificates (MPL-2.0), from golang.org/x/crypto/x509roots/fallback.\n")
	for root := range bundle.Roots() {
		// PEM cannot say that a root is trusted only in part.
		if root.Constraint == nil {
			text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})...)
		}
	}
	return text
}

// writeTar writes files as root's, with the release's date.
func (r release) writeTar(w io.Writer, files []file) error {
	out := tar.NewWriter(w)
	for _, f := range files {
		header := &tar.Header{Typeflag: tar.TypeReg, Name: f.name, Mode: f.mode, Size: int64(len(f.data)), ModTime: r.created}
		if strings.HasSuffix(f.name, "/") {
			header.Typeflag = tar.TypeDir
		}
		if err := out.WriteHeader(header); err != nil {
			return err
		}
		if _, err := out.Write(f.data); err != nil {
			return err
		}
	}
	return out.Close()
}
