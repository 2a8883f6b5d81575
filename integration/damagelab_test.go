package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// damageLab is an archive with an object of every kind: a backup, a promotion,
// whole segments, a second backup that shares nothing, and a segment in pieces.
type damageLab struct {
	*harness.Lab
	server        *harness.Server
	window        catalog.Period
	first, second status.Backup

	// A commit between the backups and one after both, each with its position.
	between, last       time.Time
	betweenLSN, lastLSN wal.LSN
}

func newDamageLab(t *testing.T, store harness.Store) *damageLab {
	t.Helper()
	l := harness.New(t, store)
	s := proofServer(l)
	d := &damageLab{Lab: l, server: s}
	s.Enter(20)
	agent := l.Protect(s)[0]
	d.first = l.Node("main").Backups[0]
	agent.Stop()
	s.Append("standby.signal")
	s.Restart()
	s.Promote()
	agent = l.Agent(s)
	l.AwaitLive("main", agent)
	for range 2 {
		s.SQL("SELECT pg_switch_wal()")
		d.between, d.betweenLSN = s.Enter(20), s.LSN()
	}
	s.Enter(20) // or the second backup would hold that moment too
	s.SQL("SELECT pg_switch_wal()")
	d.second = l.Backup(s, "--full")
	s.SQL("SELECT pg_switch_wal()")
	l.AwaitCovered(s.Enter(20))
	d.last, d.lastLSN = s.Enter(20), s.LSN()
	agent.Stop()
	windows := proofWindows(l.Status())
	if len(windows) != 1 || windows[0].To.Before(d.last) {
		t.Fatalf("%s", l.Run("status"))
	}
	d.window = windows[0]
	l.Must("verify", "--deep")
	return d
}

// copy returns the lab with a copy of its directory store.
func (d *damageLab) copy(t *testing.T) *damageLab {
	t.Helper()
	other, dir := *d, d.Path("repo")
	harness.Check(t, os.CopyFS(dir, os.DirFS(d.Objects)))
	other.Lab = d.In(t).With("TIDEMARK_REPO=" + dir)
	other.Repo, other.Objects, other.server = dir, dir, d.server.In(other.Lab)
	return &other
}

// object returns the path of the last object that has part in its key.
func (d *damageLab) object(part string) string {
	d.Helper()
	paths := d.Keys(part)
	if len(paths) == 0 {
		d.Fatalf("no object has %q in its key", part)
	}
	return paths[len(paths)-1]
}

// walBefore returns the paths of the objects that hold the byte before a
// position on the second timeline.
func (d *damageLab) walBefore(end wal.LSN) (paths []string) {
	d.Helper()
	for _, path := range d.Keys("/wal/00000002/") {
		var start, length wal.LSN
		if _, err := fmt.Sscanf(filepath.Base(path), "%X-%X", &start, &length); err == nil && start < end && end <= start+length {
			paths = append(paths, path)
		}
	}
	if len(paths) == 0 {
		d.Fatalf("no object holds %s", end)
	}
	return paths
}

// onlyWAL leaves one object to hold a position, so that there is no way round it.
func (d *damageLab) onlyWAL(end wal.LSN, whole bool) (only string) {
	d.Helper()
	for _, path := range d.walBefore(end) {
		if only == "" && strings.HasSuffix(path, fmt.Sprintf("-%08X", proofSegment)) == whole {
			only = path
		} else {
			harness.Check(d, os.Remove(path))
		}
	}
	return only
}

var damageHarms = []struct {
	name string
	do   func(path string) error
}{
	{"flipped", func(path string) error {
		return damageRewrite(path, func(data []byte) []byte { data[len(data)/2] ^= 1; return data })
	}},
	{"truncated", func(path string) error {
		return damageRewrite(path, func(data []byte) []byte { return data[:len(data)/2] })
	}},
	{"deleted", os.Remove},
}

func damageRewrite(path string, change func([]byte) []byte) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, change(data), 0o600)
}
