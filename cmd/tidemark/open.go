package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/s3store"
)

// mirrorPatience is short, since nothing may wait long for a mirror.
const mirrorPatience = 2 * time.Second

// access is how to reach a repository. It is also what another host is told, and
// without its secrets, what a fork's record keeps.
type access struct {
	location
	Mirrors           []location
	Formation         repo.FormationName // of which the mirrors must be true copies
	Timeout, Patience time.Duration

	KeyFile, PassphraseFile string
	Passphrased             bool // it is opened with --passphrase
	keyring                 *keyring
}

func (v *values) access() access {
	a := access{Formation: v.formation(), Timeout: v.interval("store-timeout", time.Millisecond), Patience: v.interval("store-patience", 0)}
	// The endpoint is pinned, since a later process may not find it in its environment.
	s3 := s3store.Config{Endpoint: cmp.Or(strings.TrimSpace(v.String("s3-endpoint")), os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))}
	first := s3
	first.Encryption = v.String("s3-sse")
	first.KMSKey = v.String("s3-kms-key")
	first.StorageClass = v.String("s3-storage-class")
	var err error
	if strings.TrimSpace(v.String("repo")) == "" {
		v.refuse("name the repository with --repo or TIDEMARK_REPO, or in %s", serviceConfig)
	} else if a.location, err = parseLocation(v.String("repo"), first); err != nil {
		v.fail("repo", err)
	}
	a.AsOf = v.asOf()
	for _, text := range v.StringSlice("mirror") {
		mirror, err := parseLocation(text, s3)
		if err == nil && slices.ContainsFunc(append(a.Mirrors, a.location), mirror.overlaps) {
			err = fmt.Errorf("%s overlaps another copy; give each a place of its own", mirror)
		}
		v.fail("mirror", err)
		mirror.AsOf = a.AsOf
		a.Mirrors = append(a.Mirrors, mirror)
	}
	a.KeyFile = v.secretFile("key-file")
	a.PassphraseFile = v.secretFile("passphrase-file")
	a.Passphrased = v.IsSet("passphrase")
	if v.keyring == nil {
		v.keyring = &keyring{secrets: secrets{Passphrase: v.String("passphrase")}}
	}
	a.keyring = v.keyring
	if v.IsSet("passphrase") && v.String("passphrase") == "" { // as from an unset shell variable, which must not mean "in the clear"
		v.fail("passphrase", errors.New("it is empty"))
	}
	return a
}

// options returns those that open one of the copies again.
func (a access) options(r *repo.Repo) []string {
	words := []string{"--repo", r.String()}
	add := func(option, value string) {
		if value != "" {
			words = append(words, option, value)
		}
	}
	all := append([]location{a.location}, a.Mirrors...)
	if at := slices.IndexFunc(all, func(l location) bool { return l.String() == r.String() }); at >= 0 {
		add("--s3-endpoint", all[at].S3.Endpoint)
	}
	if !a.AsOf.IsZero() {
		add("--as-of", plan.Stamp(a.AsOf))
	}
	add("--key-file", a.KeyFile)
	add("--passphrase-file", a.PassphraseFile)
	return words
}

func (a access) encode() json.RawMessage {
	data, _ := json.Marshal(a) // it is all strings and numbers
	return data
}

func (a access) store(ctx context.Context, log *slog.Logger) (store.Store, error) {
	return a.location.store(ctx, a.Timeout, a.Patience, log)
}

// mirrorStores returns the stores of the mirrors, and why any are missing.
func (a access) mirrorStores(ctx context.Context) (stores []store.Store, failures error) {
	for _, mirror := range a.Mirrors {
		s, err := mirror.store(ctx, a.Timeout, min(a.Patience, mirrorPatience), slog.New(slog.DiscardHandler))
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("mirror %s: %w", mirror, err))
		} else {
			stores = append(stores, s)
		}
	}
	return stores, failures
}

// opener returns a function that opens the repository, and creates it if told to.
func (a access) opener(ctx context.Context, log *slog.Logger) (func(context.Context, bool) (*repo.Repo, error), error) {
	if err := a.readKeys(); err != nil {
		return nil, err
	}
	s, err := a.store(ctx, log)
	return func(ctx context.Context, create bool) (*repo.Repo, error) {
		if create {
			return repo.Create(ctx, s, a.keyring.keys...)
		}
		return repo.Open(ctx, s, a.keyring.keys...)
	}, err
}

// open opens the first copy alone.
func (a access) open(ctx context.Context, log *slog.Logger) (*repo.Repo, error) {
	open, err := a.opener(ctx, log)
	if err != nil {
		return nil, err
	}
	return open(ctx, false)
}

// writer is the opener of a command that stores data. It does not start a new
// repository in the place of one that a mirror still has.
func (a access) writer(ctx context.Context, log *slog.Logger) (func(context.Context, bool) (*repo.Repo, error), error) {
	open, err := a.opener(ctx, log)
	return func(ctx context.Context, create bool) (*repo.Repo, error) {
		r, err := open(ctx, create)
		if !errors.Is(err, repo.ErrNoRepository) || len(a.Mirrors) == 0 {
			return r, err
		}
		for _, c := range a.copies(ctx, log)[1:] {
			// Another node's agent may have made both just now.
			if r, again := open(ctx, false); c.exists() && errors.Is(again, repo.ErrNoRepository) {
				return nil, fmt.Errorf("there is no repository at %s, and its mirror %s has one; fill it again with `tidemark verify --repair`, or make the mirror the --repo", a, c.location)
			} else if again == nil {
				return r, nil
			}
		}
		return nil, err
	}, err
}

// repoCopy is one copy of a repository, or why it cannot be opened.
type repoCopy struct {
	location
	store store.Store
	repo  *repo.Repo
	err   error
}

// exists reports whether a repository is known to be there, if only one that these
// keys or this program cannot open.
func (c repoCopy) exists() bool {
	return c.err == nil || errors.Is(c.err, repo.ErrKey) || errors.Is(c.err, repo.ErrNewerFormat) || errors.Is(c.err, repo.ErrDamaged)
}

// copies opens every copy. The first that opens says which repository is meant.
func (a access) copies(ctx context.Context, log *slog.Logger) []repoCopy {
	keyErr := a.readKeys()
	var all []repoCopy
	var first *repo.Repo
	for i, l := range append([]location{a.location}, a.Mirrors...) {
		c := repoCopy{location: l, err: keyErr}
		patience := a.Patience
		if first != nil {
			patience = min(patience, mirrorPatience)
		}
		if c.err == nil {
			c.store, c.err = l.store(ctx, a.Timeout, patience, log)
		}
		switch {
		case c.err != nil:
		case first != nil:
			if c.repo, c.err = first.At(ctx, c.store, false); c.err == nil {
				c.err = first.Formation(a.Formation).CheckMirror(ctx, c.repo)
			}
		default:
			c.repo, c.err = repo.Open(ctx, c.store, a.keyring.keys...)
			first = c.repo
		}
		if c.err != nil {
			c.repo = nil
		}
		// A mirror that lags behind must not stand in for a change of key or format.
		all = append(all, c)
		if i == 0 && (errors.Is(c.err, repo.ErrKey) || errors.Is(c.err, repo.ErrNewerFormat)) {
			keyErr = c.err
		}
	}
	return all
}

// reader opens the repository for a recovery, which reads from a mirror whatever
// the first copy cannot give.
func (a access) reader(ctx context.Context, log *slog.Logger) (*repo.Repo, error) {
	all := a.copies(ctx, log)
	var open []*repo.Repo
	for _, c := range all {
		if c.repo != nil {
			open = append(open, c.repo)
		}
	}
	if len(open) == 0 {
		return nil, all[0].err
	}
	for _, c := range all[1:] {
		if c.err != nil {
			log.Warn("going on without a mirror", "copy", c.String(), "reason", c.err)
		}
	}
	if all[0].err != nil {
		log.Warn("using a mirror, which may lack the last moments", "copy", open[0].String(), "reason", all[0].err)
		open[0] = open[0].ReadOnly()
	}
	return open[0].Through(open[1:], log), nil
}

// openFormation ends the reading of options, and opens the formation they name,
// through all of its copies.
func (e *env) openFormation(v *values) (repo.Formation, error) {
	a := v.access()
	name := v.formation()
	if v.err != nil {
		return repo.Formation{}, v.err
	}
	r, err := a.reader(v.Context.Context, e.log)
	return r.Formation(name), err
}

// openFirst is openFormation for a command that changes the first copy.
func (e *env) openFirst(v *values) (repo.Formation, error) {
	a := v.access()
	name := v.formation()
	if v.err != nil {
		return repo.Formation{}, v.err
	}
	r, err := a.open(v.Context.Context, e.log)
	return r.Formation(name), err
}

// openCopies is openFormation for a command that deals with each copy by itself.
func (e *env) openCopies(v *values) ([]repoCopy, repo.FormationName, error) {
	a := v.access()
	name := v.formation()
	if v.err != nil {
		return nil, name, v.err
	}
	all := a.copies(v.Context.Context, e.log)
	if !slices.ContainsFunc(all, func(c repoCopy) bool { return c.repo != nil }) {
		return nil, name, all[0].err
	}
	return all, name, nil
}
