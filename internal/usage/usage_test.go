package usage

import (
	"errors"
	"io/fs"
	"testing"
)

func TestOptionNamesTheOptionAndKeepsTheCause(t *testing.T) {
	if err := Option("dir", nil); err != nil {
		t.Errorf("no mistake gives %v", err)
	}
	err := Option("dir", fs.ErrExist)
	if _, ok := errors.AsType[*Error](err); !ok || !errors.Is(err, fs.ErrExist) || err.Error() != "--dir: file already exists" {
		t.Errorf("got %#v", err)
	}
}

func TestPath(t *testing.T) {
	here := t.TempDir()
	t.Chdir(here)
	for path, want := range map[string]string{"": "", "/a/../b/": "/b", "a": here + "/a", "./~a": here + "/~a"} {
		if got, err := Path("dir", path); got != want || err != nil {
			t.Errorf("%q gives %q, %v", path, got, err)
		}
	}
	_, err := Path("dir", "~/a")
	if _, ok := errors.AsType[*Error](err); !ok || !errors.Is(err, ErrTilde) {
		t.Errorf("a tilde gives %v", err)
	}
}
