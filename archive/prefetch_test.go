package archive

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

func TestOnlyWholeSegmentsAreTakenFromPrefetching(t *testing.T) {
	const first, second = "000000010000000000000001", "000000010000000000000002"
	a, dir := newArchive(t), filepath.Join(t.TempDir(), "pg_wal")
	want, path := a.log[2*testSegment:3*testSegment], filepath.Join(dir, "RECOVERYXLOG")
	online := Fetcher{Open: func(context.Context) (repo.System, error) { return a.system, nil }}
	offline := Fetcher{Open: func(context.Context) (repo.System, error) { return repo.System{}, store.ErrDenied }}

	// This is what a fetch that was killed leaves.
	ok(t, os.MkdirAll(filepath.Join(dir, FetchDir), 0o700))
	ok(t, os.WriteFile(filepath.Join(dir, FetchDir, second+partSuffix), want[:1000], 0o600))
	if err := offline.Fetch(t.Context(), second, path); !errors.Is(err, store.ErrDenied) {
		t.Fatalf("with half a file and no store: got %v", err)
	}

	ok(t, online.Fetch(t.Context(), first, path))
	ok(t, offline.Fetch(t.Context(), second, path))
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the prefetched segment has %d bytes, %v", len(got), err)
	}

	_, err := a.store.Put(t.Context(), a.keys[1], []byte("damage"), store.Condition{})
	ok(t, errors.Join(err, online.Fetch(t.Context(), first, path)))
	if err := online.Fetch(t.Context(), second, path); !errors.Is(err, repo.ErrDamaged) {
		t.Errorf("after its prefetch met damage: got %v", err)
	}
}
