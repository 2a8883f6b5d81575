package instant

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// fullDirectory lays out a data directory with a tablespace, each with one file, and marks it as full.
func fullDirectory(t *testing.T) (pgdata string, trees []*os.Root) {
	t.Helper()
	pgdata = t.TempDir()
	b, err := NewBuilder(pgdata, pg.User{}, Spec{}, nil)
	must(t, err)
	for _, dir := range []string{filepath.Join(pgdata, BaseDir), t.TempDir()} {
		files, err := b.Tree(dir)
		must(t, err)
		must(t, errors.Join(files.Mkdir("5", 0o700), files.WriteFile("5/16384", []byte("rows"), 0o600)))
		tree, err := os.OpenRoot(dir)
		must(t, err)
		t.Cleanup(func() { _ = tree.Close() })
		trees = append(trees, tree)
	}
	must(t, errors.Join(b.Close(), Guard(pgdata, pg.User{}, "copy"), decideFull(trees[0])))
	return pgdata, trees
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestBecomingPlainGoesOnAfterACrash(t *testing.T) {
	t.Parallel()
	errCrash := errors.New("crash")
	for moves := range 3 {
		pgdata, trees := fullDirectory(t)
		left := moves
		err := makePlain(trees, func(_ int, move func() error) error {
			if left == 0 {
				return errCrash
			}
			left--
			return move()
		})
		if crashed := errors.Is(err, errCrash); crashed != (moves < len(trees)) {
			t.Fatalf("after %d moves: %v", moves, err)
		}
		must(t, finishPlain(pgdata))
		for _, tree := range trees {
			names, _ := filepath.Glob(tree.Name() + "/*")
			if data, _ := tree.ReadFile("5/16384"); string(data) != "rows" || !slices.Equal(names, []string{tree.Name() + "/5"}) || Is(pgdata) {
				t.Errorf("after %d moves, there are %q", moves, names)
			}
		}
	}
}

func TestATablespaceWithoutItsDiskKeepsTheGuards(t *testing.T) {
	t.Parallel()
	pgdata, trees := fullDirectory(t)
	away := filepath.Join(t.TempDir(), "away")
	hidden := filepath.Join(trees[1].Name(), HiddenDir)
	must(t, os.Rename(hidden, away))
	if err := finishPlain(pgdata); err == nil || !strings.Contains(err.Error(), "disk is mounted") || !exists(filepath.Join(pgdata, BaseDir, recoveryGuard)) {
		t.Fatalf("it gave %v", err)
	}
	must(t, errors.Join(os.Rename(away, hidden), finishPlain(pgdata)))
	_, err := trees[1].Stat("5/16384")
	must(t, err)
}

func TestATreeThatWasWrittenToIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, errors.Join(os.Mkdir(filepath.Join(dir, HiddenDir), 0o700), checkUntouched(dir), os.Mkdir(filepath.Join(dir, "5"), 0o700)))
	if checkUntouched(dir) == nil {
		t.Error("a database under the mount was taken")
	}
}

func TestACopyWithAllItsPagesIsPlain(t *testing.T) {
	t.Parallel()
	pgdata, _ := fullDirectory(t)
	copied := t.TempDir()
	must(t, os.CopyFS(filepath.Join(copied, StateDir), os.DirFS(filepath.Join(pgdata, StateDir))))
	if !Is(pgdata) || Is(copied) || Inspect(copied).State != Full {
		t.Errorf("the fork is instant: %v; its copy: %v", Is(pgdata), Is(copied))
	}
}
