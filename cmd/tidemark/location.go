package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/s3store"
)

var (
	schemePattern = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*):/`)
	bucketPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,254}$`)
)

// location is where one copy of a repository is.
type location struct {
	Dir  string
	S3   s3store.Config
	AsOf time.Time `json:",omitzero"` // when it is to be read as it was
}

// parseLocation reads a repository's URL. Its query changes the S3 settings.
func parseLocation(text string, s3 s3store.Config) (l location, err error) {
	text = strings.TrimSpace(text)
	m := schemePattern.FindStringSubmatch(text)
	switch {
	case text == "":
		return l, errors.New("it is empty")
	case m == nil && strings.HasPrefix(text, "~"):
		return l, errors.New("the shell did not expand the ~; write the whole path")
	case m == nil:
		l.Dir, err = filepath.Abs(text)
		return l, err
	case strings.EqualFold(m[1], "file"):
		u, err := url.Parse(text)
		if err != nil || u.Host != "" && u.Host != "localhost" || u.RawQuery != "" || u.Fragment != "" {
			return l, errors.New("a file URL has three slashes, as in file:///var/lib/tidemark; a plain path will do too")
		}
		return location{Dir: filepath.Clean(u.Path)}, nil
	case strings.EqualFold(m[1], "s3") && strings.HasPrefix(text[2:], "://"):
		l.S3, err = parseBucket(text[len("s3://"):], s3)
		return l, err
	}
	return l, fmt.Errorf("a repository cannot be a %s: URL; use s3://bucket/prefix (with --s3-endpoint for a store other than AWS) or a path", m[1])
}

func parseBucket(text string, c s3store.Config) (s3store.Config, error) {
	place, rawQuery, _ := strings.Cut(text, "?")
	c.Bucket, c.Prefix, _ = strings.Cut(place, "/")
	c.Prefix = strings.Trim(c.Prefix, "/")
	query, err := url.ParseQuery(rawQuery)
	if err != nil || !bucketPattern.MatchString(c.Bucket) || c.Prefix != "" && !repo.Path(c.Prefix).Valid() {
		return c, errors.New("write it as s3://bucket/prefix; the store's address goes in --s3-endpoint, and credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	names := []string{"endpoint", "region", "profile", "sse", "kms-key", "storage-class"}
	for i, field := range []*string{&c.Endpoint, &c.Region, &c.Profile, &c.Encryption, &c.KMSKey, &c.StorageClass} {
		if query.Has(names[i]) {
			*field = query.Get(names[i])
		}
		query.Del(names[i])
	}
	for name := range query {
		return c, fmt.Errorf("a URL has no setting %q; did you mean %q?", name, human.Nearest(name, names))
	}
	c.StorageClass = strings.ToUpper(c.StorageClass)
	return c, c.Check()
}

func (l location) String() string {
	return cmp.Or(l.Dir, strings.TrimSuffix("s3://"+l.S3.Bucket+"/"+l.S3.Prefix, "/"))
}

// overlaps reports whether one location is, or is inside, the other.
func (l location) overlaps(other location) bool {
	a := l.resolved() + "/"
	b := other.resolved() + "/"
	return l.S3.Endpoint == other.S3.Endpoint && (strings.HasPrefix(a, b) || strings.HasPrefix(b, a))
}

// resolved follows the links in as much of a directory's path as exists.
func (l location) resolved() string {
	for dir, rest := l.Dir, ""; dir != "" && dir != "/"; dir, rest = filepath.Dir(dir), filepath.Join(filepath.Base(dir), rest) {
		if target, err := filepath.EvalSymlinks(dir); err == nil {
			return filepath.Join(target, rest)
		}
	}
	return l.String()
}

func (l location) store(ctx context.Context, timeout, patience time.Duration, log *slog.Logger) (store.Store, error) {
	var s store.Store = store.NewDir(l.Dir)
	if l.Dir == "" {
		var err error
		l.S3.Log = log
		if s, err = s3store.Open(ctx, l.S3); err != nil {
			return nil, err
		}
	}
	s = &store.Retry{Store: s, Timeout: timeout, Patience: patience, Log: log}
	if l.AsOf.IsZero() {
		return s, nil
	}
	s, err := store.AsOf(ctx, s, l.AsOf)
	if err != nil {
		return nil, fmt.Errorf("cannot read the repository as of %s: %w; --as-of takes a past time, and a bucket that had versioning on by then", plan.Stamp(l.AsOf), err)
	}
	log.Info("reading the repository as it was", "repository", l.String(), "as_of", plan.Stamp(l.AsOf))
	return s, nil
}
