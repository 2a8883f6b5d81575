// Image writes Tidemark's container image as one archive, with no daemon and no base image. The same
// arguments give the same bytes.
//
//	image -version v1.2.3 -time 1700000000 -license LICENSE -out image.tar amd64=PATH arm64=PATH
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// release is what the images of all architectures share.
type release struct {
	version string
	created time.Time
	license []byte
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1) //nolint:forbidigo // this is main
	}
}

func run() error {
	version := flag.String("version", "", "the release's version")
	seconds := flag.Int64("time", 0, "the date of every file, in seconds since 1970")
	licenseFile := flag.String("license", "", "the file with the license")
	out := flag.String("out", "", "the archive to write")
	flag.Parse()
	if *version == "" || *out == "" || *licenseFile == "" || flag.NArg() == 0 {
		return errors.New("give -version, -license, -out and ARCHITECTURE=BINARY, or run `make dist`")
	}
	license, err := os.ReadFile(*licenseFile)
	if err != nil {
		return err
	}
	r := release{version: *version, created: time.Unix(*seconds, 0).UTC(), license: license}
	var images []v1.Image
	for _, arg := range flag.Args() {
		architecture, path, ok := strings.Cut(arg, "=")
		if !ok {
			return fmt.Errorf("%q is not ARCHITECTURE=BINARY", arg)
		}
		image, err := r.image(architecture, path)
		if err != nil {
			return fmt.Errorf("%s: %w", architecture, err)
		}
		images = append(images, image)
	}
	return r.writeArchive(*out, images)
}

// notInTag matches the characters that a version may have and a tag may not.
var notInTag = regexp.MustCompile(`^[.-]|[^A-Za-z0-9_.-]`)

// tag returns the version as a tag, with room for an architecture within the 128 characters that one may have.
func (r release) tag() string {
	const longest = 112
	tag := notInTag.ReplaceAllString(r.version, "_")
	return tag[:min(len(tag), longest)]
}
