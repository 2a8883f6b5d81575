package access

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// The S3 locations in these tests are never opened.
const (
	endpoint = "http://127.0.0.1:1"
	bucket   = "s3://backups/shop?endpoint=" + endpoint
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newAccess(t *testing.T, c Config) *Access {
	t.Helper()
	a, err := New(c)
	must(t, err)
	return a
}

func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "secret")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func newKey(t *testing.T) (file string, keys []repo.Key) {
	t.Helper()
	text, err := repo.NewKeyFile()
	must(t, err)
	keys, err = repo.ParseKeyFile(text)
	must(t, err)
	return writeFile(t, text), keys
}

// testSystem is where newCopies puts its one record.
func testSystem(f repo.Formation) repo.System { return f.Node("main").System(7) }

// newCopies makes a repository and a mirror of it in directories. Both have the info of testSystem.
func newCopies(t *testing.T, keys ...repo.Key) Config {
	t.Helper()
	c := Config{Repository: t.TempDir(), Mirrors: []string{t.TempDir()}}
	first, err := repo.Create(t.Context(), store.NewDir(c.Repository), keys...)
	must(t, err)
	mirror, err := first.At(t.Context(), store.NewDir(c.Mirrors[0]), true)
	must(t, err)
	for _, r := range []*repo.Repo{first, mirror} {
		must(t, testSystem(r.Formation("default")).Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: 1 << 20}))
	}
	return c
}

func TestMistakesNameTheirOption(t *testing.T) {
	for _, c := range []struct {
		config Config
		says   string
	}{
		{Config{}, "--repo: it is empty"},
		{Config{Repository: "/a", Mirrors: []string{" "}}, "--mirror: it is empty"},
		{Config{Repository: "/a", Mirrors: []string{"/a/b"}}, "--mirror: /a/b overlaps"},
		{Config{Repository: "/a", Mirrors: []string{"/b/c", "/b"}}, "--mirror: /b overlaps"},
		{Config{Repository: "/a", Formation: "a/b"}, "--formation: "},
		{Config{Repository: "/a", KeyFile: "~/key"}, "--key-file: the shell"},
		{Config{Repository: "/a", PassphraseFile: "~/words"}, "--passphrase-file: the shell"},
		{Config{Repository: "/a", Timeout: -1}, "--store-timeout: "},
	} {
		_, err := New(c.config)
		if _, ok := errors.AsType[*usage.Error](err); !ok || !strings.HasPrefix(err.Error(), c.says) {
			t.Errorf("got %v, want a usage error that starts with %q", err, c.says)
		}
	}
}

func TestPatience(t *testing.T) {
	for _, c := range []struct{ given, want, impatient time.Duration }{
		{0, defaultPatience, briefPatience},
		{-1, 0, 0},
		{time.Second, time.Second, time.Second},
	} {
		a := newAccess(t, Config{Repository: "/a", Patience: c.given})
		impatient := a.Impatient().Config().Patience
		if got := a.Config().Patience; got != c.want || impatient != c.impatient {
			t.Errorf("%s gives %s, and %s when impatient", c.given, got, impatient)
		}
	}
}

func TestFlagsAndPaths(t *testing.T) {
	a := newAccess(t, Config{Repository: "/a", Mirrors: []string{bucket, "/b"}, KeyFile: "/key", Passphrase: "open sesame", StateDir: "/state"})
	for name, want := range map[string]string{
		"/a":                "--repo /a --key-file /key",
		"s3://backups/shop": "--repo s3://backups/shop --s3-endpoint " + endpoint + " --key-file /key",
	} {
		if got := strings.Join(a.Flags(name), " "); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if got := a.Paths(); !slices.Equal(got, []string{"/key", "/state", "/a", "/b"}) {
		t.Errorf("the paths are %q", got)
	}
}

func TestReadingFallsBackOnAMirror(t *testing.T) {
	for _, c := range []struct {
		name     string
		lose     func(c Config, key string) string
		warning  string
		writable bool
	}{
		{"one object", func(c Config, key string) string { return filepath.Join(c.Repository, key) }, "", true},
		{"the first copy", func(c Config, _ string) string { return c.Repository }, "using a mirror", false},
		{"the mirror", func(c Config, _ string) string { return c.Mirrors[0] }, "going on without a mirror", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			config := newCopies(t)
			whole, err := newAccess(t, config).OpenFirst(t.Context())
			must(t, err)
			must(t, os.RemoveAll(c.lose(config, testSystem(whole).Info().Key())))

			var log bytes.Buffer
			config.Log = slog.New(slog.NewTextHandler(&log, nil))
			f, err := newAccess(t, config).Formation(t.Context())
			must(t, err)
			if info, err := testSystem(f).Info().Need(t.Context()); err != nil || info.Version != 17 {
				t.Errorf("read %+v, %v", info, err)
			}
			if !strings.Contains(log.String(), c.warning) {
				t.Errorf("the log lacks %q: %s", c.warning, &log)
			}
			err = f.Node("main").Maintenance().Set(t.Context(), repo.Maintenance{})
			if (err == nil) != c.writable {
				t.Errorf("a write gives %v", err)
			}
		})
	}
}

func TestAnotherRepositoryIsNoMirror(t *testing.T) {
	config := newCopies(t)
	config.Mirrors = newCopies(t).Mirrors
	copies, err := newAccess(t, config).Copies(t.Context())
	must(t, err)
	if copies[0].Err != nil || copies[1].Err == nil || copies[1].Repo != nil {
		t.Errorf("the copies have the errors %v and %v", copies[0].Err, copies[1].Err)
	}
}

func TestALaggingMirrorDoesNotAcceptARemovedKey(t *testing.T) {
	oldFile, oldKeys := newKey(t)
	newFile, newKeys := newKey(t)
	config := newCopies(t, oldKeys[0], newKeys[0])
	config.KeyFile = newFile
	f, err := newAccess(t, config).OpenFirst(t.Context())
	must(t, err)
	must(t, f.Repo.RemoveKey(t.Context(), oldKeys[0].ID()))

	config.KeyFile = oldFile
	if _, err := newAccess(t, config).Formation(t.Context()); !errors.Is(err, repo.ErrKey) {
		t.Errorf("got %v, want ErrKey", err)
	}
}

func TestAWriterDoesNotReplaceALostFirstCopy(t *testing.T) {
	config := newCopies(t)
	open, err := newAccess(t, config).Writer(t.Context())
	must(t, err)
	must(t, os.RemoveAll(config.Repository))
	if _, err := open(t.Context(), false); err == nil || errors.Is(err, repo.ErrNoRepository) {
		t.Errorf("with a mirror left, got %v", err)
	}
	must(t, os.RemoveAll(config.Mirrors[0]))
	if _, err := open(t.Context(), false); !errors.Is(err, repo.ErrNoRepository) {
		t.Errorf("with no copy left, got %v", err)
	}
}

func TestCopiesAreRememberedUntilForget(t *testing.T) {
	config := Config{Repository: t.TempDir(), Mirrors: []string{t.TempDir()}}
	a := newAccess(t, config)
	if _, err := a.Copies(t.Context()); !errors.Is(err, repo.ErrNoRepository) {
		t.Fatalf("got %v, want ErrNoRepository", err)
	}
	mirrorIsOpen := func() bool {
		copies, err := a.Copies(t.Context())
		must(t, err)
		return isOpen(copies[1])
	}
	first, err := repo.Create(t.Context(), store.NewDir(config.Repository))
	must(t, err)
	if mirrorIsOpen() {
		t.Error("an empty mirror is open")
	}
	_, err = first.At(t.Context(), store.NewDir(config.Mirrors[0]), true)
	must(t, err)
	if mirrorIsOpen() {
		t.Error("the copies were opened again")
	}
	a.Forget()
	if !mirrorIsOpen() {
		t.Error("the mirror is still left out after Forget")
	}
}

func TestReadSecretDropsOnlyWhatAnEditorAdds(t *testing.T) {
	for content, want := range map[string]string{
		"two words\n": "two words", "\ufeffword\r\n": "word", " spaces \n": " spaces ", "a\nb": "a\nb", "\n": "", "": "",
	} {
		got, err := ReadSecret("passphrase-file", writeFile(t, content))
		if got != want || (err != nil) != (want == "") {
			t.Errorf("%q gives %q, %v", content, got, err)
		}
	}
}

func TestKeysAreReadOnce(t *testing.T) {
	file, want := newKey(t)
	a := newAccess(t, Config{Repository: "/a", KeyFile: file, PassphraseFile: writeFile(t, "open sesame")})
	_, err := a.Keys()
	must(t, err)
	must(t, os.Remove(file))
	keys, err := a.Impatient().Keys()
	if err != nil || len(keys) != 2 || keys[0].ID() != want[0].ID() {
		t.Errorf("got %d keys, %v", len(keys), err)
	}
}

func TestABadKeyFileOpensNothingAndIsNotQuoted(t *testing.T) {
	for _, file := range []string{writeFile(t, "open sesame"), filepath.Join(t.TempDir(), "absent")} {
		config := newCopies(t)
		config.KeyFile = file
		a := newAccess(t, config)
		_, errReading := a.Formation(t.Context())
		_, errWriting := a.Writer(t.Context())
		for _, err := range []error{errReading, errWriting} {
			if err == nil || !strings.HasPrefix(err.Error(), "--key-file: ") || strings.Contains(err.Error(), "sesame") {
				t.Errorf("got %v", err)
			}
		}
	}
}
