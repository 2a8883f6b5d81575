package store

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
)

// This file has what the URLs of all stores share.

// Settings are the fields that a URL's query can set, by their names there.
type Settings map[string]*string

// Read sets the fields that a query names, and refuses any other name.
func (s Settings) Read(query url.Values) error {
	for name := range query {
		field, known := s[name]
		if !known {
			return fmt.Errorf("a URL has no setting %q; did you mean %q?", name, human.Nearest(name, slices.Sorted(maps.Keys(s))))
		}
		*field = query.Get(name)
	}
	return nil
}

// Query returns the fields that are not empty.
func (s Settings) Query() url.Values {
	query := url.Values{}
	for name, field := range s {
		if *field != "" {
			query.Set(name, *field)
		}
	}
	return query
}

// ValidPrefix refuses the parts that a store or a proxy might take for path navigation. The prefix has no
// slash at either end.
func ValidPrefix(prefix string) bool {
	odd := func(part string) bool { return part == "" || part == "." || part == ".." }
	return prefix == "" || !strings.Contains(prefix, "\x00") && !slices.ContainsFunc(strings.Split(prefix, "/"), odd)
}

// BucketURL is the parts of scheme://bucket/prefix?name=value.
type BucketURL struct {
	Bucket string
	// Prefix has no slash at either end. It is taken as it is written, with no escapes.
	Prefix string
	Query  url.Values
}

// SplitURL returns false unless a URL has that form and a valid prefix.
func SplitURL(text string) (BucketURL, bool) {
	_, rest, _ := strings.Cut(text, ":")
	rest, twoSlashes := strings.CutPrefix(rest, "//")
	place, rawQuery, _ := strings.Cut(rest, "?")
	bucket, prefix, _ := strings.Cut(place, "/")
	query, err := url.ParseQuery(rawQuery)
	u := BucketURL{Bucket: bucket, Prefix: strings.Trim(prefix, "/"), Query: query}
	return u, err == nil && twoSlashes && ValidPrefix(u.Prefix)
}

// KeyPrefix returns what comes before each key below a prefix: nothing, or the prefix and a slash.
func KeyPrefix(prefix string) string { return strings.TrimPrefix(prefix+"/", "/") }

// Named returns the Name of a location in a service that has no options of its own. It has those
// settings that say where the service is, so that it finds the copy again by itself.
func Named(scheme, bucket, prefix string, where url.Values) string {
	name := strings.TrimSuffix(scheme+"://"+bucket+"/"+prefix, "/")
	if len(where) == 0 {
		return name
	}
	return name + "?" + strings.NewReplacer("%3A", ":", "%2F", "/").Replace(where.Encode())
}

// ValidName reports whether a name has a length within bounds, begins with an ASCII letter or a
// digit, and has only those and some marks. A regular expression with such bounds would take a
// millisecond to compile, at each start of the program.
func ValidName(name string, shortest, longest int, marks string) bool {
	for i, c := range name {
		plain := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !plain && (i == 0 || !strings.ContainsRune(marks, c)) {
			return false
		}
	}
	return shortest <= len(name) && len(name) <= longest
}
