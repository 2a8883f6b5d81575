package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/usage"
)

// Scheme is a kind of store, as the start of a repository's URL names it.
type Scheme struct {
	// Name is what comes before the colon, in lower case.
	Name string
	// Example shows how to write such a URL, for error messages.
	Example string
	// Locate reads a URL of the scheme. It makes no request.
	Locate func(text string, defaults Defaults) (Location, error)

	// Credentials are environment variables that another host is lent, unless
	// HasCredentials says there that it has its own.
	Credentials    []string
	HasCredentials func() bool
	// Variables are lent to another host wherever it does not set them. One that is
	// also in FileVariables is left out if that host lacks the file.
	Variables     []string
	FileVariables []string
}

// Defaults are the settings that a URL has unless it says otherwise.
type Defaults struct {
	// Options has the values of the command's options for stores, such as "s3-endpoint".
	Options map[string]string
	// ForMirror is set for a mirror, which takes only those that say where the service is.
	ForMirror bool
}

// Location is where one copy of a repository is.
type Location struct {
	// Name is for people. It is a path, or the URL with only those settings that say where the
	// service is and that no Flags can give.
	Name string
	// URL has every setting in it, so that Locate gives the same place with no Defaults.
	URL string
	// Service tells apart stores that have the same Name, as an S3 endpoint does.
	Service string
	// Dir is set if the copy is a directory on this host.
	Dir string
	// Flags are what a command needs beside --repo and the Name to find the copy.
	Flags []string
	// Open returns the store, which makes one attempt for each call.
	Open func(ctx context.Context, log *slog.Logger) (Store, error)

	// Scheme is filled in by Locate.
	Scheme Scheme
}

var (
	schemePattern = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*):/`)
	schemes       = map[string]Scheme{"file": {Name: "file", Example: "a path", Locate: locateFileURL}}
)

// Register adds a kind of store. The store's package calls it from its init function.
func Register(s Scheme) {
	if _, taken := schemes[s.Name]; taken {
		panic("two stores have the scheme " + s.Name)
	}
	schemes[s.Name] = s
}

// Locate reads a repository's URL, or the path of a directory.
func Locate(text string, defaults Defaults) (Location, error) {
	text = strings.TrimSpace(text)
	match := schemePattern.FindStringSubmatch(text)
	switch {
	case text == "":
		return Location{}, errors.New("it is empty")
	case strings.HasPrefix(text, "~"):
		return Location{}, usage.ErrTilde
	case match == nil:
		dir, err := filepath.Abs(text)
		return AtDir(dir), err
	}
	scheme, ok := schemes[strings.ToLower(match[1])]
	if !ok {
		return Location{}, fmt.Errorf("a repository cannot be a %s: URL; use %s", match[1], examples())
	}
	location, err := scheme.Locate(text, defaults)
	location.Scheme = scheme
	return location, err
}

// examples lists how each kind of store is written, with the plain path last.
func examples() string {
	var all []string
	for _, name := range slices.Sorted(maps.Keys(schemes)) {
		if name != "file" {
			all = append(all, schemes[name].Example)
		}
	}
	return strings.Join(append(all, schemes["file"].Example), " or ")
}

func locateFileURL(text string, _ Defaults) (Location, error) {
	u, err := url.Parse(text)
	if err != nil || u.Host != "" && u.Host != "localhost" || u.Path == "" || u.RawQuery != "" || u.Fragment != "" {
		return Location{}, errors.New("a file URL has three slashes, as in file:///var/lib/tidemark; a plain path will do too")
	}
	return AtDir(filepath.Clean(u.Path)), nil
}

// AtDir returns the location of a directory, whose path is absolute.
func AtDir(dir string) Location {
	return Location{
		Name: dir,
		URL:  (&url.URL{Scheme: "file", Path: dir}).String(),
		Dir:  dir,
		Open: func(context.Context, *slog.Logger) (Store, error) { return NewDir(dir), nil },
	}
}

func (l Location) String() string { return l.Name }

// Overlaps reports whether one location is, or is inside, the other.
func (l Location) Overlaps(other Location) bool {
	a := l.resolved() + "/"
	b := other.resolved() + "/"
	return l.Service == other.Service && (strings.HasPrefix(a, b) || strings.HasPrefix(b, a))
}

// resolved returns the Name without settings. It follows the links in as much of a directory's
// path as exists.
func (l Location) resolved() string {
	rest := ""
	for dir := l.Dir; dir != "" && dir != "/"; dir = filepath.Dir(dir) {
		if target, err := filepath.EvalSymlinks(dir); err == nil {
			return filepath.Join(target, rest)
		}
		rest = filepath.Join(filepath.Base(dir), rest)
	}
	if l.Dir != "" {
		return l.Name
	}
	place, _, _ := strings.Cut(l.Name, "?")
	return place
}
