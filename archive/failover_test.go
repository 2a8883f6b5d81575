package archive

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

func TestStandbyGetsNoWALPastABranch(t *testing.T) {
	a := newArchive(t)
	const branch = testSegment + 0x100
	ok(t, a.system.PutHistory(t.Context(), 3, []byte("1\t0/100100\trestored\n")))
	path := filepath.Join(t.TempDir(), "pg_wal", "RECOVERYXLOG")
	ok(t, os.Mkdir(filepath.Dir(path), 0o700))
	f := Fetcher{Standby: true, Open: func(context.Context) (repo.System, error) { return a.system, nil }}

	ok(t, f.Fetch(t.Context(), "000000010000000000000001", path))
	if got, _ := os.ReadFile(path); !bytes.Equal(got, slices.Concat(a.log[testSegment:branch], make([]byte, 2*testSegment-branch))) {
		t.Error("the segment does not end at the branch")
	}
	if err := f.Fetch(t.Context(), "000000010000000000000002", path); !errors.Is(err, ErrAbsent) {
		t.Errorf("the segment after the branch: %v", err)
	}
}

func TestFetchSeesWALLostBeforeAFailover(t *testing.T) {
	a := newArchive(t)
	// Timeline 2 went on to segment 6, but its primary died before shipping that.
	ok(t, a.system.PutHistory(t.Context(), 3, []byte(historyText+"2\t0/600100\tpromoted\n")))
	a.fails("000000020000000000000003", "stored only in part")
	a.fails("000000020000000000000004", "never shipped")
}
