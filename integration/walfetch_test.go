package integration

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func walFetchName(timeline int, at wal.LSN) string {
	return fmt.Sprintf("%08X%08X%08X", timeline, uint64(at)>>32, uint32(at)/proofSegment)
}

// walFetchRefused checks that wal-fetch leaves no file, and whether PostgreSQL
// would take its status for the end of the archive.
func walFetchRefused(l *harness.Lab, absent bool, name string, options ...string) {
	l.Helper()
	path := l.Path("fetched")
	p := l.Run(append(append([]string{"wal-fetch"}, options...), name, path)...)
	if absent && p.Status != 1 || !absent && p.Status <= 125 {
		l.Errorf("proven absent is %t, but %s", absent, p)
	}
	if left, _ := filepath.Glob(path + "*"); len(left) > 0 {
		l.Errorf("it left %v: %s", left, p)
	}
}

func TestWALFetchEndsTheArchiveOnlyWhereItEnds(t *testing.T) {
	t.Parallel()
	sound := newDamageLab(t, harness.OnS3)
	whole, open, next := walFetchName(2, sound.betweenLSN), walFetchName(2, sound.lastLSN), walFetchName(2, sound.lastLSN+proofSegment)
	const history = "00000002.history"

	for name, length := range map[string]int{open: int(sound.lastLSN % proofSegment), history: 0} {
		path := sound.Path("fetched")
		sound.Must("wal-fetch", name, path)
		got, err := os.ReadFile(path)
		harness.Check(t, err)
		want, err := os.ReadFile(filepath.Join(sound.server.Dir, "pg_wal", name))
		harness.Check(t, err)
		if length = cmp.Or(length, len(want)); len(got) != len(want) || !bytes.Equal(got[:length], want[:length]) {
			t.Errorf("%s differs from the server's", name)
		}
	}
	sound.Must("wal-fetch", whole, sound.Path("fetched"))
	for _, name := range []string{next, "00000003.history", walFetchName(3, sound.lastLSN)} {
		walFetchRefused(sound.Lab, true, name)
	}

	for _, options := range [][]string{
		{"--no-such-option"}, {"--store-timeout", "soon"}, {"--config", sound.Path("absent")}, {"extra"},
		{"--repo", sound.Repo + "-other"}, {"--repo", sound.Mkdir("empty")}, {"--formation", "other"}, {"--node", "other"},
	} {
		walFetchRefused(sound.Lab, false, next, options...)
	}
	walFetchRefused(sound.Lab, false, "not-a-segment")

	// Whichever request fails, nothing is proven.
	for _, name := range []string{whole, next, "00000003.history"} {
		reader, proxy := sound.Proxied() // a new one, or a failed run's last requests could be counted
		reader.Run("wal-fetch", name, sound.Path("fetched"))
		for n := range proxy.Requests.Load() {
			failing, fault := proxy.Requests.Load()+n+1, []harness.Fault{harness.Fail500, harness.Deny, harness.Reset}[n%3]
			proxy.Set(func(*http.Request) harness.Fault {
				if proxy.Requests.Load() >= failing {
					return fault
				}
				return harness.Pass
			})
			walFetchRefused(reader, false, name, "--store-patience", "1ms")
		}
	}

	for _, harm := range damageHarms {
		for kind, c := range map[string]struct {
			name   string
			object func(*damageLab) string
		}{
			"segment":    {whole, func(d *damageLab) string { return d.onlyWAL(d.betweenLSN, true) }},
			"last piece": {open, func(d *damageLab) string { return d.onlyWAL(d.lastLSN, false) }},
			"history":    {history, func(d *damageLab) string { return d.object("/timelines/") }},
			"ancestry":   {whole, func(d *damageLab) string { return d.object("/timelines/") }},
			"system":     {next, func(d *damageLab) string { return d.object("/system") }},
			"marker":     {next, func(d *damageLab) string { return d.object("/tidemark.json") }},
			"journal":    {next, func(d *damageLab) string { return d.object("/journal/") }},
		} {
			if kind == "journal" && harm.name == "deleted" { // the archive does end there
				continue
			}
			t.Run(kind+" "+harm.name, func(t *testing.T) {
				d := sound.copy(t)
				defer os.RemoveAll(d.Objects)
				harness.Check(t, harm.do(c.object(d)))
				walFetchRefused(d.Lab, false, c.name)
			})
		}
	}

	t.Run("segment and journal deleted", func(t *testing.T) {
		d := sound.copy(t)
		for _, path := range append(d.walBefore(d.betweenLSN), d.Keys("/journal/")...) {
			harness.Check(t, os.Remove(path))
		}
		walFetchRefused(d.Lab, false, whole)
	})
}
