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
