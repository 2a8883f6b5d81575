package undo

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// workIn makes a work directory with a copy in it.
func workIn(t *testing.T, parent string) *workDir {
	t.Helper()
	d, err := newWorkDir(t.Context(), parent)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.lock.Close() })
	if err := os.MkdirAll(filepath.Join(d.path, "before", "base"), 0o700); err != nil {
		t.Fatal(err)
	}
	return d
}

func TestAWorkDirectoryIsSweptOnlyOnceItsUndoIsDead(t *testing.T) {
	parent := t.TempDir()
	running := workIn(t, parent)
	killed := workIn(t, parent)
	_ = killed.lock.Close()

	next := workIn(t, parent)
	if !exists(running.path+"/before/base") || exists(killed.path) {
		t.Errorf("whether the running one is there is %t, and the killed one %t", exists(running.path), exists(killed.path))
	}
	if info, err := os.Stat(next.path); err != nil || info.Mode().Perm() != 0o711 {
		t.Errorf("got %v, %v", info, err)
	}
	if err := next.remove(t.Context()); err != nil || exists(next.path) {
		t.Errorf("it is not removed: %v", err)
	}
}

func TestTheSweepLeavesWhatIsNoWorkDirectory(t *testing.T) {
	parent := t.TempDir()
	data := filepath.Join(parent, "data")
	link := filepath.Join(parent, workPrefix+"1")
	file := filepath.Join(parent, workPrefix+"2")
	if err := errors.Join(os.MkdirAll(data+"/base", 0o700), os.Symlink(data, link), os.WriteFile(file, nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	workIn(t, parent)
	for _, path := range []string{data + "/base", link, file} {
		if !exists(path) {
			t.Errorf("%s is gone", path)
		}
	}
}

func TestTheSweepLeavesAnotherUsersDirectory(t *testing.T) {
	parent := t.TempDir()
	theirs := workIn(t, parent)
	_ = theirs.lock.Close()
	if err := os.Chown(theirs.path, os.Geteuid()+1, -1); err != nil {
		t.Skip("only root can give a directory away")
	}
	workIn(t, parent)
	if !exists(theirs.path) {
		t.Error("it is gone")
	}
}

func TestWhereAWorkDirectoryGoes(t *testing.T) {
	parent := t.TempDir()
	t.Setenv("TMPDIR", parent)
	if d := workIn(t, ""); filepath.Dir(d.path) != parent {
		t.Errorf("it is at %s", d.path)
	}
	if _, err := newWorkDir(t.Context(), parent+"/missing"); err == nil || !strings.Contains(err.Error(), "--work-dir") {
		t.Errorf("got %v", err)
	}
}
