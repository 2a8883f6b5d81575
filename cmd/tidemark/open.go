package main

import (
	"cmp"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file reads the options that name a repository.

// storeOptions are the options that are defaults for a repository's URL.
var storeOptions = []string{"s3-endpoint", "s3-sse", "s3-kms-key", "s3-storage-class"}

// config reads the options of the repository.
func (e *env) config(v *values) tidemark.Config {
	c := tidemark.Config{
		Repository:     v.String("repo"),
		Formation:      v.formation(),
		Mirrors:        v.StringSlice("mirror"),
		StoreOptions:   map[string]string{},
		AsOf:           v.asOf(),
		KeyFile:        v.secretFile("key-file"),
		PassphraseFile: v.secretFile("passphrase-file"),
		Passphrase:     v.String("passphrase"),
		Timeout:        v.interval("store-timeout", time.Millisecond),
		// To the library, zero means the default and a negative value means no retries.
		Patience: cmp.Or(v.interval("store-patience", 0), -1),
		StateDir: v.stateDir(),
		Program:  program(),
		Log:      e.log,
		Progress: e.display.Update,
		Planned:  func(p *tidemark.Plan) { printPlan(e.aside(), p) },
	}
	for _, option := range storeOptions {
		c.StoreOptions[option] = v.String(option)
	}
	if strings.TrimSpace(c.Repository) == "" {
		v.refuse("name the repository with --repo or TIDEMARK_REPO, or in %s", serviceConfig)
	}
	// An unset shell variable gives an empty value, which must not mean "in the clear".
	if v.IsSet("passphrase") && c.Passphrase == "" {
		v.fail("passphrase", errors.New("it is empty"))
	}
	return c
}

// program returns this program's path. Without one, only work in the background and
// standbys fail, and they say why.
func program() string {
	path, _ := os.Executable()
	return path
}

// secretFile refuses an empty name, as from an unset shell variable, which must
// not make a repository in the clear.
func (v *values) secretFile(option string) string {
	if v.IsSet(option) && strings.TrimSpace(v.String(option)) == "" {
		v.fail(option, errors.New("it is empty"))
	}
	return v.directory(option)
}

// open ends the reading of options, and opens the repository that they name.
func (e *env) open(v *values) (*tidemark.Repository, error) {
	c := e.config(v)
	if v.err != nil {
		return nil, v.err
	}
	return tidemark.Open(v.Context.Context, c)
}

// accessOf returns what is under a repository, for the work that the library does not offer.
func accessOf(r *tidemark.Repository) *access.Access { return (*access.Access)(r) }

// access is for a command that opens the repository in a way of its own. It is nil if
// v has found a mistake.
func (e *env) access(v *values) *access.Access {
	c := e.config(v)
	if v.err != nil {
		return nil
	}
	var a *access.Access
	a, v.err = access.New(access.Config(c))
	return a
}

// openFormation is open for a command that reads the formation itself.
func (e *env) openFormation(v *values) (repo.Formation, error) {
	r, err := e.open(v)
	if err != nil {
		return repo.Formation{}, err
	}
	return accessOf(r).Formation(v.Context.Context)
}
