package doctor

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// expect checks that the findings which are not OK begin as wanted, and that each has a fix.
func expect(t *testing.T, e *checker, want ...string) {
	t.Helper()
	var got []string
	for _, f := range e.findings {
		if f.Level != OK {
			got = append(got, string(f.Level)+": "+f.Message)
		}
		if (f.Level == OK) != (f.Fix == "") {
			t.Errorf("%+v must have a fix if, and only if, it is a problem", f)
		}
	}
	if len(e.findings) == 0 || !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("got %+v, want %q", e.findings, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestSettings(t *testing.T) {
	type settings = map[string]string
	const names = "synchronous_standby_names"
	for _, c := range []struct {
		name     string
		options  Options
		standby  bool
		settings settings
		want     []string
	}{
		{name: "sound"},
		{name: "few senders", settings: settings{"max_wal_senders": "3"}, want: []string{"failure: max_wal_senders is 3"}},
		{name: "risks", settings: settings{"fsync": "off", "data_checksums": "off"}, want: []string{"warning: fsync", "warning: data checksums"}},
		{name: "primary without full pages", settings: settings{"full_page_writes": "off"}},
		{name: "standby without full pages", standby: true, settings: settings{"full_page_writes": "off"}, want: []string{"failure: full_page_writes"}},
		{name: "named without --sync", settings: settings{names: "agent"}, want: []string{"warning: synchronous_standby_names names"}},
		{name: "named with --sync", options: Options{Sync: true}, settings: settings{names: "ANY 1 (agent, *)"}},
		{name: "wildcard with --sync", options: Options{Sync: true}, settings: settings{names: "*"}, want: []string{"warning: with --sync, the *"}},
		{name: "unnamed with --sync", options: Options{Sync: true}, want: []string{"warning: --sync protects no commit"}},
		{name: "no slot and no archiving", options: Options{NoSlot: true}, want: []string{"failure: archive_mode is off"}},
		{name: "no slot and a hidden command", options: Options{NoSlot: true}, settings: settings{"archive_mode": "on"}},
		{name: "no slot and another command", options: Options{NoSlot: true}, settings: settings{"archive_mode": "on", "archive_command": "cp", "archive_timeout": "0"},
			want: []string{"warning: archive_command", "warning: archive_timeout"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			all := settings{"max_wal_senders": "4", "archive_mode": "off"}
			maps.Copy(all, c.settings)
			e := &checker{Options: c.options}
			e.checkSettings(&pg.Conn{Application: "agent", Standby: c.standby}, all)
			expect(t, e, c.want...)
		})
	}
}

func TestStores(t *testing.T) {
	refuse := func(method string) func(context.Context, storetest.Op) error {
		return func(_ context.Context, op storetest.Op) error {
			if op.Method == method {
				return errors.New("denied")
			}
			return nil
		}
	}
	for _, c := range []struct {
		name   string
		store  storetest.Faulty
		err    error
		mirror bool
		want   []string
	}{
		{name: "sound"},
		{name: "read-only", store: storetest.Faulty{Before: refuse("Put")}, want: []string{"failure: cannot write"}},
		{name: "read-only mirror", mirror: true, store: storetest.Faulty{Before: refuse("Put")}, want: []string{"warning: cannot write"}},
		{name: "lost replies", store: storetest.Faulty{After: refuse("Put")}, want: []string{"failure: cannot write"}},
		{name: "no listing", store: storetest.Faulty{Before: refuse("List")}, want: []string{"failure: cannot list or delete"}},
		{name: "no conditions", store: storetest.Faulty{IgnoreConditions: true}, want: []string{"warning: bucket ignores them"}},
		{name: "empty", err: repo.ErrNoRepository, want: []string{"warning: bucket has no repository yet"}},
		{name: "wrong key", err: repo.ErrKey, want: []string{"failure: " + repo.ErrKey.Error()}},
		{name: "out of reach", err: errors.New("timeout"), want: []string{"failure: timeout"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			memory := new(storetest.Memory)
			c.store.Store = memory
			e := new(checker)
			e.checkCopy(t.Context(), Copy{Name: "bucket", Store: &c.store, Err: c.err}, !c.mirror)
			expect(t, e, c.want...)
			if left := memory.Keys(); len(left) > 0 {
				t.Errorf("the check left %q behind", left)
			}
		})
	}
}

func TestAnEmptyStoreBesideAFullMirrorIsAFailure(t *testing.T) {
	e := &checker{Options: Options{Copies: []Copy{{Name: "bucket", Err: repo.ErrNoRepository}, {Repo: new(repo.Repo)}}}}
	e.checkCopy(t.Context(), e.Copies[0], true)
	expect(t, e, "failure: bucket has no repository, and a mirror has one")
}

func TestADirectoryThatIsMissingIsNotTestedByWriting(t *testing.T) {
	memory := new(storetest.Memory)
	e := new(checker)
	e.checkRights(t.Context(), Copy{Dir: filepath.Join(t.TempDir(), "a", "b"), Store: memory}, Failure)
	expect(t, e)
	if writes := memory.Writes(); len(writes) > 0 {
		t.Errorf("the check wrote %v", writes)
	}
}

func TestAKeyFileThatAllCanReadIsAWarning(t *testing.T) {
	text, err := repo.NewKeyFile()
	must(t, err)
	keys, err := repo.ParseKeyFile(text)
	must(t, err)
	r, err := repo.Create(t.Context(), new(storetest.Memory), keys...)
	must(t, err)
	file := filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(file, []byte(text), 0o600))
	for mode, want := range map[os.FileMode][]string{0o640: nil, 0o604: {"warning: every user"}} {
		must(t, os.Chmod(file, mode))
		e := &checker{Options: Options{Copies: []Copy{{Repo: r}}, KeyFile: file}}
		e.checkKey()
		expect(t, e, want...)
	}
}

// lockingStore is a store that keeps versions, with a rule for locking them.
type lockingStore struct {
	store.Store
	versions lockingVersions
}

type lockingVersions struct {
	store.Versioning
	rule store.LockRule
	err  error
}

func (s lockingStore) Versioning() store.Versioning                        { return s.versions }
func (lockingVersions) Seen() bool                                         { return true }
func (v lockingVersions) LockRule(context.Context) (store.LockRule, error) { return v.rule, v.err }

func TestObjectLock(t *testing.T) {
	for _, c := range []struct {
		versions lockingVersions
		want     []string
	}{
		{lockingVersions{}, nil},
		{lockingVersions{rule: store.LockRule{Possible: true, Period: time.Hour}}, nil},
		{lockingVersions{rule: store.LockRule{Possible: true}}, []string{"warning: bucket has Object Lock and no default retention"}},
		{lockingVersions{err: errors.New("denied")}, []string{"warning: cannot read the lock"}},
	} {
		e := new(checker)
		e.checkLock(t.Context(), Copy{Name: "bucket", Store: lockingStore{versions: c.versions}})
		expect(t, e, c.want...)
	}
}

func TestAnErrorsOwnAdviceIsTheFix(t *testing.T) {
	for text, want := range map[string]Finding{
		"it\nbroke; mend it; now": {"check", Failure, "it broke", "mend it; now"},
		"it broke":                {"check", Failure, "it broke", "fallback"},
	} {
		e := new(checker)
		e.explain(Failure, "check", errors.New(text), "fallback")
		if e.findings[0] != want {
			t.Errorf("got %+v, want %+v", e.findings[0], want)
		}
	}
}
