package sftpstore

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func (r *remote) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	file, err := r.path(key)
	if err != nil {
		return nil, "", err
	}
	data, err := call(ctx, r, 0, func(s session) ([]byte, error) { return s.readAll(ctx, file, limit) })
	if err != nil {
		return nil, "", err
	}
	return data, store.FileVersion(data), nil
}

func (r *remote) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	file, err := r.path(key)
	if err != nil {
		return 0, err
	}
	shared := share(buf)
	err = do(ctx, r, len(buf), func(s session) error {
		f, err := s.open(file)
		if err != nil {
			return err
		}
		defer closeLater(f)
		return fill(ctx, shared, f, off)
	})
	return shared.takeBack(), err
}

// open is the only source of store.ErrNotFound.
func (s session) open(file string) (*sftp.File, error) {
	f, err := s.client.Open(file)
	if missing(err) {
		return nil, fmt.Errorf("%s: %w", file, store.ErrNotFound)
	}
	return f, about("open", file, err)
}

func (s session) readAll(ctx context.Context, file string, limit int64) ([]byte, error) {
	f, err := s.open(file)
	if err != nil {
		return nil, err
	}
	defer closeLater(f)
	info, err := f.Stat()
	if err != nil {
		return nil, about("stat", file, err)
	}
	if info.Size() < 0 || info.Size() > limit {
		return nil, fmt.Errorf("%s: %w", file, store.ErrTooLarge)
	}
	data := make([]byte, info.Size())
	return data, fill(ctx, share(data), f, 0)
}

func fill(ctx context.Context, buf *sharedBuffer, f *sftp.File, offset int64) error {
	err := buf.download(ctx, f, offset)
	if errors.Is(err, io.EOF) && !lost(err) {
		return fmt.Errorf("%s: %w", f.Name(), store.ErrShort)
	}
	return about("read", f.Name(), err)
}
