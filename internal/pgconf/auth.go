package pgconf

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
)

// maxDepth is PostgreSQL's own limit on nested includes.
const maxDepth = 10

// Files reads configuration files from wherever they are. A file that does not
// exist gives fs.ErrNotExist.
type Files interface {
	ReadFile(path string) ([]byte, error)
	ReadDir(path string) ([]string, error)
}

var (
	includeLine = regexp.MustCompile(`^\s*(include|include_if_exists|include_dir)\s+("[^"]*"|[^\s#]+)\s*(?:#.*\s*)?$`)
	// listToken matches a list in a file of its own, which is named with @. Its other alternatives match
	// quotes and comments, so that an @ within them is passed over.
	listToken = regexp.MustCompile(`"[^"]*"|#.*|(?:^|[\s,])@(?:"[^"]*"|[^\s,#"])+`)
	listEntry = regexp.MustCompile(`"[^"]*"|#.*|[^\s,#]+`)

	// A backslash joins two lines, even within a comment or quotes.
	continuation = strings.NewReplacer("\\\r\n", "", "\\\n", "")
)

// FlattenAuth returns pg_hba.conf or pg_ident.conf with every file that it
// refers to written in, so that it stands alone. It fails if one cannot be
// read: leaving out a rule could let in someone whom the source rejects.
func FlattenAuth(files Files, file string) (string, error) { return flatten(files, file, 0) }

// flatten is FlattenAuth for a file at a depth of nesting.
func flatten(files Files, file string, depth int) (string, error) {
	data, err := read(files, file, depth)
	if err != nil {
		return "", err
	}
	var out strings.Builder
	for line := range strings.Lines(continuation.Replace(string(data))) {
		if m := includeLine.FindStringSubmatch(line); m != nil {
			line, err = include(files, m[1], resolveFrom(file, strings.Trim(m[2], `"`)), depth+1)
		} else {
			line, err = expandLists(files, file, line, depth+1)
		}
		if err != nil {
			return "", err
		}
		out.WriteString(line)
		if line != "" && !strings.HasSuffix(line, "\n") {
			out.WriteByte('\n')
		}
	}
	return out.String(), nil
}

// read reads a file, unless the includes that led to it are nested too deeply.
func read(files Files, file string, depth int) ([]byte, error) {
	if depth > maxDepth {
		return nil, fmt.Errorf("%s: includes are nested too deeply", file)
	}
	return files.ReadFile(file)
}

// include returns the flattened text that an include directive stands for.
func include(files Files, directive, target string, depth int) (string, error) {
	if directive != "include_dir" {
		// Only the file itself may be missing, not one that it refers to.
		if directive == "include_if_exists" {
			if _, err := files.ReadFile(target); errors.Is(err, fs.ErrNotExist) {
				return "", nil
			}
		}
		return flatten(files, target, depth)
	}
	names, err := ConfFiles(files, target)
	var out strings.Builder
	for _, name := range names {
		text, err := flatten(files, name, depth)
		if err != nil {
			return "", err
		}
		out.WriteString(text)
	}
	return out.String(), err
}

// expandLists replaces each @file in a line by the entries of that file.
func expandLists(files Files, file, line string, depth int) (string, error) {
	var failure error
	line = listToken.ReplaceAllStringFunc(line, func(token string) string {
		lead, name, ok := strings.Cut(token, "@")
		if !ok || strings.Trim(lead, " \t,") != "" {
			return token
		}
		name = resolveFrom(file, strings.ReplaceAll(name, `"`, ""))
		data, err := read(files, name, depth)
		entries := slices.DeleteFunc(listEntry.FindAllString(continuation.Replace(string(data)), -1), func(e string) bool { return e[0] == '#' })
		// An empty list is written as an empty name, which matches nothing.
		list := `""`
		if err == nil && len(entries) > 0 {
			list, err = expandLists(files, name, strings.Join(entries, ","), depth+1)
		}
		failure = errors.Join(failure, err)
		return lead + list
	})
	return line, failure
}

// ConfFiles returns the files that include_dir would read, in its order.
func ConfFiles(files Files, dir string) ([]string, error) {
	names, err := files.ReadDir(dir)
	var out []string
	for _, name := range slices.Sorted(slices.Values(names)) {
		if strings.HasSuffix(name, ".conf") && !strings.HasPrefix(name, ".") {
			out = append(out, path.Join(dir, name))
		}
	}
	return out, err
}

// resolveFrom resolves a path that is written in a file. A relative one starts from that file's directory.
func resolveFrom(file, target string) string {
	if path.IsAbs(target) {
		return target
	}
	return path.Join(path.Dir(file), target)
}

// HasNoRule reports whether a file has only comments.
func HasNoRule(text string) bool {
	for line := range strings.Lines(text) {
		if !isBlank(line) {
			return false
		}
	}
	return true
}
