package store_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func TestDir(t *testing.T) {
	storetest.Conformance(t, func(t *testing.T) store.Store { return store.NewDir(filepath.Join(t.TempDir(), "repo")) })
}

func TestMemory(t *testing.T) {
	storetest.Conformance(t, func(*testing.T) store.Store { return new(storetest.Memory) })
}

func TestWrappers(t *testing.T) {
	storetest.Conformance(t, func(*testing.T) store.Store { return retrying(&storetest.Faulty{Store: new(storetest.Memory)}) })
}

func TestDirKeepsKeysInside(t *testing.T) {
	parent := t.TempDir()
	dir := store.NewDir(filepath.Join(parent, "repo"))
	for _, key := range []string{"../out", "a/../../out", "", ".tmp/x"} {
		if _, err := dir.Put(t.Context(), key, nil, store.Condition{}); err == nil {
			t.Errorf("the key %q was accepted", key)
		}
	}
	if entries, err := os.ReadDir(parent); err != nil || len(entries) > 0 {
		t.Errorf("refused writes left %v, %v", entries, err)
	}
}

func TestDirWithoutHardLinks(t *testing.T) {
	store.WithoutHardLinks(t)
	storetest.Conformance(t, func(t *testing.T) store.Store { return store.NewDir(t.TempDir()) })
}
