package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/s3store"
)

var (
	schemePattern = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*):/`)
	bucketPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,254}$`)
)

// access is how to reach a repository. It is also what another host is told.
type access struct {
	Dir string
	S3  s3store.Config

	Timeout, Patience time.Duration
}

func (v *values) access() access {
	a := access{Timeout: v.duration("store-timeout", time.Millisecond), Patience: v.duration("store-patience", 0)}
	if location := strings.TrimSpace(v.String("repo")); location == "" {
		v.refuse("name the repository with --repo or TIDEMARK_REPO")
	} else {
		v.fail("repo", a.locate(location))
	}
	a.S3.Endpoint = strings.TrimSpace(v.String("s3-endpoint"))
	return a
}

// encode pins the endpoint, which a later process may not find in its environment.
func (a access) encode() json.RawMessage {
	a.S3.Endpoint = cmp.Or(a.S3.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	data, _ := json.Marshal(a) // it is all strings and numbers
	return data
}

func (a access) String() string {
	if a.Dir != "" {
		return a.Dir
	}
	return strings.TrimSuffix("s3://"+a.S3.Bucket+"/"+strings.Trim(a.S3.Prefix, "/"), "/")
}

func (a *access) locate(location string) (err error) {
	m := schemePattern.FindStringSubmatch(location)
	switch {
	case m == nil && strings.HasPrefix(location, "~"):
		return errors.New("the shell did not expand the ~; write the whole path")
	case m == nil:
		a.Dir, err = filepath.Abs(location)
		return err
	case strings.EqualFold(m[1], "file"):
		u, err := url.Parse(location)
		if err != nil || u.Host != "" && u.Host != "localhost" || u.RawQuery != "" || u.Fragment != "" {
			return errors.New("a file URL has three slashes, as in file:///var/lib/tidemark; a plain path will do too")
		}
		a.Dir = u.Path
		return nil
	case strings.EqualFold(m[1], "s3") && strings.HasPrefix(location[2:], "://"):
		a.S3.Bucket, a.S3.Prefix, _ = strings.Cut(location[len("s3://"):], "/")
		if prefix := strings.Trim(a.S3.Prefix, "/"); !bucketPattern.MatchString(a.S3.Bucket) || prefix != "" && !repo.Path(prefix).Valid() {
			return errors.New("write it as s3://bucket/prefix; the store's address goes in --s3-endpoint, and credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
		}
		return nil
	}
	return fmt.Errorf("a repository cannot be a %s: URL; use s3://bucket/prefix (with --s3-endpoint for a store other than AWS) or a path", m[1])
}

func (a access) store(ctx context.Context, log *slog.Logger) (store.Store, error) {
	var s store.Store = store.NewDir(a.Dir)
	if a.Dir == "" {
		var err error
		if s, err = s3store.Open(ctx, a.S3); err != nil {
			return nil, err
		}
	}
	return &store.Retry{Store: s, Timeout: a.Timeout, Patience: a.Patience, Log: log}, nil
}

// opener returns a function that opens the repository, and creates it if told to.
func (a access) opener(ctx context.Context, log *slog.Logger) (func(context.Context, bool) (*repo.Repo, error), error) {
	s, err := a.store(ctx, log)
	return func(ctx context.Context, create bool) (*repo.Repo, error) {
		if create {
			return repo.Create(ctx, s)
		}
		return repo.Open(ctx, s)
	}, err
}

func (a access) open(ctx context.Context, log *slog.Logger) (*repo.Repo, error) {
	open, err := a.opener(ctx, log)
	if err != nil {
		return nil, err
	}
	return open(ctx, false)
}

// openFormation ends the reading of options, and opens the formation they name.
func (e *env) openFormation(v *values) (repo.Formation, error) {
	a, name := v.access(), v.formation()
	if v.err != nil {
		return repo.Formation{}, v.err
	}
	r, err := a.open(v.Context.Context, e.log)
	return r.Formation(name), err
}
