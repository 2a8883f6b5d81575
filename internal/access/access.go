// Package access opens a repository from what a user says of it: its URL, its mirrors
// and its keys. It also writes that down for another process or another host.
package access

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/usage"

	// Each store registers its URL scheme.
	_ "github.com/tidemark-backup/tidemark/internal/azurestore"
	_ "github.com/tidemark-backup/tidemark/internal/gcsstore"
	_ "github.com/tidemark-backup/tidemark/internal/sftpstore"
	_ "github.com/tidemark-backup/tidemark/s3store"
)

const (
	defaultTimeout  = 15 * time.Second
	defaultPatience = 2 * time.Minute

	// briefPatience is for a store that nothing may wait long for, such as a mirror.
	briefPatience = 2 * time.Second
)

// Config has the fields of tidemark.Config, which describes them.
type Config struct {
	Repository     string
	Formation      repo.FormationName
	Mirrors        []string
	StoreOptions   map[string]string
	Create         bool
	AsOf           time.Time
	KeyFile        string
	PassphraseFile string
	Passphrase     string
	Timeout        time.Duration
	Patience       time.Duration
	StateDir       string
	Program        string
	Log            *slog.Logger
	Progress       func(progress.Update)
	Planned        func(*plan.Plan)
}

// Access is the way to one formation of a repository. It is safe for concurrent use.
type Access struct {
	config Config
	// locations has the first copy, and then the mirrors.
	locations []store.Location
	keyring   *keyring
	opened    *openedCopies
}

// New checks a Config. It reads no file and makes no request.
func New(c Config) (*Access, error) {
	first, err := store.Locate(c.Repository, store.Defaults{Options: c.StoreOptions})
	if err != nil {
		return nil, usage.Option("repo", err)
	}
	locations := []store.Location{first}
	for _, text := range c.Mirrors {
		mirror, err := store.Locate(text, store.Defaults{Options: c.StoreOptions, ForMirror: true})
		if err == nil && slices.ContainsFunc(locations, mirror.Overlaps) {
			err = fmt.Errorf("%s overlaps another copy; give each a place of its own", mirror)
		}
		if err != nil {
			return nil, usage.Option("mirror", err)
		}
		locations = append(locations, mirror)
	}
	return at(locations, c)
}

// at returns the access to copies that have been located.
func at(locations []store.Location, c Config) (*Access, error) {
	c.Formation = cmp.Or(c.Formation, "default")
	if err := repo.CheckName("formation", string(c.Formation)); err != nil {
		return nil, usage.Option("formation", err)
	}
	var err error
	if c.KeyFile, err = usage.Path("key-file", c.KeyFile); err != nil {
		return nil, err
	}
	if c.PassphraseFile, err = usage.Path("passphrase-file", c.PassphraseFile); err != nil {
		return nil, err
	}
	if c.Timeout < 0 {
		return nil, usage.Option("store-timeout", errors.New("it is negative"))
	}
	c.Timeout = cmp.Or(c.Timeout, defaultTimeout)
	c.Patience = max(0, cmp.Or(c.Patience, defaultPatience))
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	if c.Progress == nil {
		c.Progress = func(progress.Update) {}
	}
	if c.Planned == nil {
		c.Planned = func(*plan.Plan) {}
	}
	keys := &keyring{secrets: Secrets{Passphrase: c.Passphrase}}
	return &Access{config: c, locations: locations, keyring: keys, opened: &openedCopies{}}, nil
}

// Config returns the configuration with its defaults filled in.
func (a *Access) Config() Config { return a.config }

// First returns where the first copy is.
func (a *Access) First() store.Location { return a.locations[0] }

// HasMirrors reports whether the repository has more than one copy.
func (a *Access) HasMirrors() bool { return len(a.locations) > 1 }

// WithLog returns the same access with another log.
func (a *Access) WithLog(log *slog.Logger) *Access {
	other := *a
	other.config.Log = log
	other.opened = &openedCopies{}
	return &other
}

// Impatient returns the same access, but one that soon gives up on a failing store.
func (a *Access) Impatient() *Access {
	other := a.WithLog(a.config.Log)
	other.config.Patience = min(a.config.Patience, briefPatience)
	return other
}

// Program returns the path of the tidemark command on this host, or "" if there is none.
func (a *Access) Program() string {
	path, err := exec.LookPath(cmp.Or(a.config.Program, "tidemark"))
	if err != nil {
		return ""
	}
	absolute, _ := filepath.Abs(path)
	return absolute
}

// Paths returns the local files and directories that the access depends on.
func (a *Access) Paths() []string {
	paths := []string{a.config.KeyFile, a.config.PassphraseFile, a.config.StateDir}
	for _, l := range a.locations {
		paths = append(paths, l.Dir)
	}
	return slices.DeleteFunc(paths, func(path string) bool { return path == "" })
}

// Flags returns the options with which a command opens the copy of a name again.
func (a *Access) Flags(name string) []string {
	words := []string{"--repo", name}
	if i := slices.IndexFunc(a.locations, func(l store.Location) bool { return l.Name == name }); i >= 0 {
		// A store whose settings have no options gives its own --repo, with the whole URL.
		if slices.Contains(a.locations[i].Flags, "--repo") {
			words = nil
		}
		words = append(words, a.locations[i].Flags...)
	}
	if !a.config.AsOf.IsZero() {
		words = append(words, "--as-of", plan.Stamp(a.config.AsOf))
	}
	if a.config.KeyFile != "" {
		words = append(words, "--key-file", a.config.KeyFile)
	}
	if a.config.PassphraseFile != "" {
		words = append(words, "--passphrase-file", a.config.PassphraseFile)
	}
	return words
}

// openStore opens one copy's store, with retries, and as of the past if that is wanted.
func (a *Access) openStore(ctx context.Context, l store.Location, patience time.Duration, log *slog.Logger) (store.Store, error) {
	s, err := l.Open(ctx, log)
	if err != nil {
		return nil, err
	}
	s = &store.Retry{Store: s, Timeout: a.config.Timeout, Patience: patience, Log: log}
	asOf := a.config.AsOf
	if asOf.IsZero() {
		return s, nil
	}
	s, err = store.AsOf(ctx, s, asOf)
	if errors.Is(err, store.ErrNoPast) {
		return nil, usage.Option("as-of", err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the repository as of %s: %w; --as-of takes a past time, and a bucket that had versioning on by then", plan.Stamp(asOf), err)
	}
	log.Info("reading the repository as it was", "repository", l.Name, "as_of", plan.Stamp(asOf))
	return s, nil
}

// MirrorStores returns the stores of the mirrors, and why any are missing.
func (a *Access) MirrorStores(ctx context.Context) (stores []store.Store, failures error) {
	for _, mirror := range a.locations[1:] {
		s, err := a.openStore(ctx, mirror, min(a.config.Patience, briefPatience), slog.New(slog.DiscardHandler))
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("mirror %s: %w", mirror, err))
			continue
		}
		stores = append(stores, s)
	}
	return stores, failures
}
