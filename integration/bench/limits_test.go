package bench

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// This file measures what no restore can be quicker than.

// serveAll reads the backups' objects of a repository, eight at a time, and does nothing with them.
func (b bench) serveAll(objects string) {
	var reading errgroup.Group
	reading.SetLimit(8)
	for path := range files(objects) {
		if !strings.Contains(path, "/data/") || filepath.Ext(path) != "" {
			continue
		}
		reading.Go(func() error {
			body, err := b.open(path)
			if err != nil {
				return err
			}
			_, err = io.Copy(io.Discard, body)
			return errors.Join(err, body.Close())
		})
	}
	harness.Check(b, reading.Wait())
}

// open reads the object that a file under the site's root holds, by way of the store.
func (b bench) open(path string) (io.ReadCloser, error) {
	if b.site.bucket == "" {
		return os.Open(path)
	}
	key := strings.TrimPrefix(path, b.site.root+"/")
	out, err := b.site.client.GetObject(b.Context(), &s3.GetObjectInput{Bucket: &b.site.bucket, Key: &key}, func(o *s3.Options) {
		o.BaseEndpoint = new("https://" + b.site.address)
	})
	if err != nil {
		return nil, err
	}
	return out.Body, nil
}

// writeFile writes and syncs a file, from two goroutines, so that the disk is never idle.
func (b bench) writeFile(path string, size int64) {
	const part = 32 << 20
	data := storetest.Noise(part)
	f, err := os.Create(path)
	harness.Check(b, err)
	var writing errgroup.Group
	writing.SetLimit(2)
	for at := int64(0); at < size; at += part {
		writing.Go(func() error {
			_, err := f.WriteAt(data[:min(part, size-at)], at)
			return errors.Join(err, f.Sync())
		})
	}
	harness.Check(b, errors.Join(writing.Wait(), f.Close()))
}
