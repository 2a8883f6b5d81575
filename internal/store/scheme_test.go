package store

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestLocateADirectory(t *testing.T) {
	here := t.TempDir()
	t.Chdir(here)
	for text, want := range map[string]string{
		"/a/b/":              "/a/b",
		"  /a/../b \n":       "/b",
		"a":                  here + "/a",
		"a:b":                here + "/a:b",
		"/a%20b":             "/a%20b",
		"file:///a%20b/":     "/a b",
		"FILE://localhost/a": "/a",
	} {
		if l, err := Locate(text, Defaults{}); err != nil || l.Dir != want || l.Name != want {
			t.Errorf("%q is at %q, %v", text, l.Dir, err)
		}
	}
}

func TestLocateRefuses(t *testing.T) {
	for text, says := range map[string]string{
		" ":                "it is empty",
		"~/a":              "did not expand",
		"file://var/lib":   "three slashes",
		"file:///a?b=c":    "three slashes",
		"file:///a#b":      "three slashes",
		"file://":          "three slashes",
		"file://localhost": "three slashes",
		"tape://a":         "cannot be a tape: URL",
	} {
		if _, err := Locate(text, Defaults{}); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestADirectorysURLLeadsBackToIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		dir := filepath.Clean("/" + string(rapid.SliceOf(rapid.SampledFrom([]byte("a/. %2?#:\n\xff"))).Draw(t, "path")))
		if l, err := Locate(AtDir(dir).URL, Defaults{}); err != nil || l.Dir != dir {
			t.Fatalf("%q came back as %q, %v", dir, l.Dir, err)
		}
	})
}

func TestOverlaps(t *testing.T) {
	dir := t.TempDir()
	if err := errors.Join(os.Mkdir(dir+"/real", 0o700), os.Symlink("real", dir+"/link")); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		a, b Location
		want bool
	}{
		{AtDir(dir + "/a"), AtDir(dir + "/a"), true},
		{AtDir(dir + "/a"), AtDir(dir + "/a/b"), true},
		{AtDir(dir + "/a"), AtDir(dir + "/ab"), false},
		{AtDir(dir + "/real/a"), AtDir(dir + "/link/a/b"), true},
		{AtDir(dir + "/real/a"), AtDir(dir + "/link/b"), false},
		{Location{Name: "x://a", Service: "one"}, Location{Name: "x://a/b", Service: "one"}, true},
		{Location{Name: "x://a", Service: "one"}, Location{Name: "x://a", Service: "two"}, false},
		{Location{Name: "x://a?at=one", Service: "one"}, Location{Name: "x://a/b?at=one", Service: "one"}, true},
		{AtDir(dir + "/a?b"), AtDir(dir + "/a?c"), false},
	} {
		if c.a.Overlaps(c.b) != c.want || c.b.Overlaps(c.a) != c.want {
			t.Errorf("whether %s and %s overlap should be %t", c.a, c.b, c.want)
		}
	}
}

func TestARegisteredScheme(t *testing.T) {
	backing := NewDir(t.TempDir())
	scheme := Scheme{Name: "test", Example: "test://name", Locate: func(text string, defaults Defaults) (Location, error) {
		open := func(context.Context, *slog.Logger) (Store, error) { return backing, nil }
		return Location{Name: text, Service: defaults.Options["test-service"], Open: open}, nil
	}}
	Register(scheme)
	t.Cleanup(func() { delete(schemes, scheme.Name) })

	l, err := Locate(" TEST://a ", Defaults{Options: map[string]string{"test-service": "one"}})
	if err != nil || l.Name != "TEST://a" || l.Service != "one" || l.Scheme.Name != "test" {
		t.Fatalf("got %#v, %v", l, err)
	}
	if s, err := l.Open(t.Context(), nil); s != backing {
		t.Errorf("opened %v, %v", s, err)
	}
	if _, err := Locate("tape://a", Defaults{}); err == nil || !strings.HasSuffix(err.Error(), "test://name or a path") {
		t.Errorf("an unknown scheme gives %v", err)
	}
	defer func() {
		if recover() == nil {
			t.Error("a scheme was registered twice")
		}
	}()
	Register(scheme)
}
