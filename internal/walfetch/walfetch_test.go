package walfetch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// serverPath is where a server asks for a segment to be put.
	serverPath = "pg_wal/RECOVERYXLOG"
	// futureSegment is far beyond the end of the archive.
	futureSegment = "000000010000000900000000"
)

// fixture is an archive of the node "main" in two directories. The test runs in an empty data directory.
type fixture struct {
	first, mirror string
	pgdata        string
	segment       string // the name of a segment that is stored whole
	walKeys       []string
	access        *access.Access
}

func newFixture(t *testing.T) fixture {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Backup(archivetest.At(10))
	n.SwitchSegment()
	n.Ship(archivetest.At(15))
	commit := n.Commit(archivetest.At(20))
	n.SwitchSegment()
	f := fixture{first: t.TempDir(), mirror: t.TempDir(), pgdata: t.TempDir(), walKeys: n.Ship(archivetest.At(30)).WALKeys}
	f.segment = fmt.Sprintf("%08X%08X%08X", 1, 0, uint64(commit.LSN)/uint64(archivetest.SegmentSize))
	for _, key := range a.Memory.Keys() {
		data, _, err := a.Memory.Get(t.Context(), key, 1<<30)
		a.Must(err)
		for _, dir := range []string{f.first, f.mirror} {
			_, err = store.NewDir(dir).Put(t.Context(), key, data, store.Condition{})
			a.Must(err)
		}
	}
	var err error
	f.access, err = access.New(access.Config{Repository: f.first, Mirrors: []string{f.mirror}})
	a.Must(err)
	t.Chdir(f.pgdata)
	a.Must(os.Mkdir("pg_wal", 0o700))
	return f
}

// outcome sorts the result of a fetch as the exit status of wal-fetch does.
func outcome(err error, path string) string {
	info, errFile := os.Stat(path)
	switch {
	case err == nil && errFile == nil && info.Size() == int64(archivetest.SegmentSize):
		return "fetched"
	case err == nil || errFile == nil:
		return "a file that does not match the error"
	case errors.Is(err, archive.ErrAbsent):
		return "absent"
	}
	return "failed"
}

func TestOnlyTheFirstCopyProvesAFileAbsent(t *testing.T) {
	nothing := func(fixture) []string { return nil }
	first := func(f fixture) []string { return []string{f.first} }
	both := func(f fixture) []string { return []string{f.first, f.mirror} }
	segmentIn := func(copies func(fixture) []string) func(fixture) []string {
		return func(f fixture) (paths []string) {
			for _, dir := range copies(f) {
				paths = append(paths, filepath.Join(dir, f.walKeys[0]))
			}
			return paths
		}
	}
	for _, c := range []struct {
		name                    string
		lose                    func(fixture) []string
		future, standby, rewind bool
		want                    string
	}{
		{name: "a stored segment", lose: nothing, want: "fetched"},
		{name: "beyond the end", lose: nothing, future: true, want: "absent"},
		{name: "the first copy is lost", lose: first, want: "fetched"},
		{name: "the first copy lacks it", lose: segmentIn(first), want: "fetched"},
		{name: "both copies lack it", lose: segmentIn(both), want: "failed"},
		{name: "beyond the mirror's end", lose: first, future: true, want: "failed"},
		{name: "both copies are lost", lose: both, want: "failed"},
		{name: "a standby tries again", lose: both, standby: true, want: "absent"},
		{name: "pg_rewind is no standby", lose: both, standby: true, rewind: true, want: "failed"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newFixture(t)
			for _, path := range c.lose(f) {
				if err := os.RemoveAll(path); err != nil {
					t.Fatal(err)
				}
			}
			o := Options{Name: f.segment, Path: serverPath, Standby: c.standby}
			if c.future {
				o.Name = futureSegment
			}
			if c.rewind {
				o.Path = filepath.Join(f.pgdata, serverPath)
			}
			err := Fetch(t.Context(), f.access, "main", o)
			if got := outcome(err, o.Path); got != c.want {
				t.Errorf("got %s (%v), want %s", got, err, c.want)
			}
		})
	}
}

func TestAnUnknownNodeOrSystemIsAFailure(t *testing.T) {
	f := newFixture(t)
	o := Options{Name: f.segment, Path: serverPath}
	err := Fetch(t.Context(), f.access, "other", o)
	if outcome(err, o.Path) != "failed" || !strings.Contains(err.Error(), "--node") {
		t.Errorf("an unknown node gives %v", err)
	}

	control := binary.LittleEndian.AppendUint64(nil, 987654321)
	if err := errors.Join(os.Mkdir("global", 0o700), os.WriteFile(pg.ControlFile, control, 0o600)); err != nil {
		t.Fatal(err)
	}
	if err := Fetch(t.Context(), f.access, "main", o); outcome(err, o.Path) != "failed" {
		t.Errorf("the data directory of another system gives %v", err)
	}
}

func TestTheAccessFileIsFoundInTheDataDirectory(t *testing.T) {
	f := newFixture(t)
	if err := os.WriteFile("access.json", f.access.LendToStandby("default", "main"), 0o600); err != nil {
		t.Fatal(err)
	}
	// pg_rewind runs in another directory, and must find no file that it did not ask for.
	t.Chdir(t.TempDir())
	o := Options{Name: f.segment, Path: filepath.Join(f.pgdata, serverPath), Standby: true}
	if err := ForOwnStandby(t.Context(), "access.json", o, nil); outcome(err, o.Path) != "fetched" {
		t.Errorf("got %v", err)
	}
	if files, _ := filepath.Glob(f.pgdata + "/pg_wal/*"); !slices.Equal(files, []string{o.Path}) {
		t.Errorf("pg_wal has %q", files)
	}
	if err := ForOwnStandby(t.Context(), "absent.json", o, nil); err == nil || errors.Is(err, archive.ErrAbsent) {
		t.Errorf("a missing access file gives %v", err)
	}
}

func TestDestination(t *testing.T) {
	here := t.TempDir()
	t.Chdir(here)
	for _, c := range []struct {
		path, pgdata string
		byServer     bool
	}{
		{serverPath, here, true},
		{"/srv/data/pg_wal/a", "/srv/data", false},
		{"data/pg_wal/a", here + "/data", false},
		{"./pg_wal/a", here, false},
		{"/srv/trial", here, true},
	} {
		if pgdata, byServer := destination(c.path); pgdata != c.pgdata || byServer != c.byServer {
			t.Errorf("%s gives %s, %t", c.path, pgdata, byServer)
		}
	}
}
