package lifecycle

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestDefaultDirIsInAHomeThatCanBeWrittenTo(t *testing.T) {
	home := t.TempDir()
	if got := DefaultDir(home); got != home+"/.local/state/tidemark" {
		t.Errorf("got %s", got)
	}
}

func TestPrivateDirPassesOverWhatOthersCouldChange(t *testing.T) {
	good := t.TempDir()
	want := privateDir(good)
	if filepath.Dir(want) != good {
		t.Fatalf("got %q", want)
	}
	linked := t.TempDir()
	open := t.TempDir()
	name := "/" + filepath.Base(want)
	if err := errors.Join(os.Symlink(t.TempDir(), linked+name), os.Mkdir(open+name, 0o700), os.Chmod(open+name, 0o777)); err != nil {
		t.Fatal(err)
	}
	if got := privateDir(good+"/missing", linked, open, good); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
