package pgconf

import (
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// The files that a server reads first and last.
const (
	MainFile = "postgresql.conf"
	AutoFile = "postgresql.auto.conf"
)

// Tree is the settings files within a data directory, by relative path.
// Includes that lead elsewhere, or nowhere, are left out of them.
type Tree struct {
	lines  map[string][]string
	values map[string]string

	// Dropped lists the includes that were left out.
	Dropped []string
}

// LoadTree reads a data directory's settings. Its files may be missing.
func LoadTree(dir Files) (*Tree, error) {
	t := &Tree{lines: map[string][]string{MainFile: nil, AutoFile: nil}, values: map[string]string{}}
	for _, file := range []string{MainFile, AutoFile} {
		if err := t.load(dir, file, 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return t, nil
}

func (t *Tree) load(dir Files, file string, depth int) error {
	data, err := read(dir, file, depth)
	if err != nil {
		return err
	}
	var kept []string
	for line := range strings.Lines(string(data)) {
		switch s, ok := ParseLine(line); {
		case !ok:
		case s.Name == "include", s.Name == "include_if_exists", s.Name == "include_dir":
			if err := t.include(dir, s.Name, beside(file, s.Value), depth+1); errors.Is(err, fs.ErrNotExist) {
				t.Dropped = append(t.Dropped, s.Value)
				continue
			} else if err != nil {
				return err
			}
		default:
			t.values[s.Name] = s.Value
		}
		kept = append(kept, strings.TrimSuffix(line, "\n")+"\n")
	}
	t.lines[file] = kept
	return nil
}

func (t *Tree) include(dir Files, directive, target string, depth int) error {
	if !filepath.IsLocal(target) {
		return fs.ErrNotExist
	}
	if directive != "include_dir" {
		return t.load(dir, target, depth)
	}
	files, err := ConfFiles(dir, target)
	for _, file := range files {
		if err := t.load(dir, file, depth); err != nil {
			return err
		}
	}
	return err
}

// Get returns the value that a setting ends up with.
func (t *Tree) Get(name string) (string, bool) {
	value, ok := t.values[name]
	return value, ok
}

// Remove deletes the lines of the settings that match. A line that is commented
// out goes too if it may hold a password.
func (t *Tree) Remove(match func(name string) bool) {
	maps.DeleteFunc(t.values, func(name, _ string) bool { return match(name) })
	for file, lines := range t.lines {
		t.lines[file] = slices.DeleteFunc(lines, func(line string) bool {
			if lower := strings.ToLower(line); strings.Contains(lower, "password") || strings.Contains(lower, "secret") {
				line = strings.TrimLeft(line, "# \t")
			}
			s, ok := ParseLine(line)
			return ok && match(s.Name)
		})
	}
}

// Set gives a setting a value at the end of postgresql.conf, and no other.
func (t *Tree) Set(name, value string) {
	t.Remove(func(other string) bool { return other == name })
	t.values[name] = value
	t.lines[MainFile] = append(t.lines[MainFile], Setting{Name: name, Value: value}.Line())
}

// Comment adds a heading at the end of postgresql.conf.
func (t *Tree) Comment(text string) { t.lines[MainFile] = append(t.lines[MainFile], "\n# "+text+"\n") }

// Files returns the text of each file.
func (t *Tree) Files() map[string]string {
	out := map[string]string{}
	for file, lines := range t.lines {
		out[file] = strings.Join(lines, "")
	}
	return out
}
