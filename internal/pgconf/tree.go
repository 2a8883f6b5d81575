package pgconf

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
)

// A server reads MainFile first, and AutoFile last.
const (
	MainFile = "postgresql.conf"
	AutoFile = "postgresql.auto.conf"
)

// Line is a line of a settings file.
type Line struct {
	Text string
	// Setting has no name if the line is blank, an include, or cannot be read.
	Setting
	// File and Number say where the source has the line. Number is zero for one that was added.
	File   string
	Number int

	// chosen means that the line is Tidemark's or the user's, and not the source's,
	// which is the server that was backed up.
	chosen bool
}

// Tree is the settings files within a data directory, by relative path.
// Includes that lead elsewhere, or nowhere, are left out of them.
type Tree struct {
	files map[string][]*Line
	// order has the lines that are neither blank nor includes, in the order in which a server reads them.
	order []*Line

	// Dropped lists the includes that were left out.
	Dropped []Include
}

// Include is a line that has a server read other files.
type Include struct {
	Path     string // within the data directory, unless it leads out of it
	Optional bool
}

// LoadTree reads a data directory's settings. Its files may be missing.
func LoadTree(dir Files) (*Tree, error) {
	t := &Tree{files: map[string][]*Line{}}
	for _, file := range []string{MainFile, AutoFile} {
		if err := t.load(dir, file, nil); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if t.files[file] == nil {
			t.files[file] = []*Line{}
		}
	}
	return t, nil
}

// load reads a file and those that it includes. chain has the files whose includes led to it.
func (t *Tree) load(dir Files, file string, chain []string) error {
	if slices.Contains(chain, file) {
		return fmt.Errorf("%s includes itself", file)
	}
	if t.files[file] == nil {
		data, err := read(dir, file, len(chain))
		if err != nil {
			return err
		}
		t.files[file] = splitLines(file, string(data))
	}
	for _, line := range t.files[file] {
		s, _ := ParseLine(line.Text)
		switch {
		case isInclude(s.Name):
			target := resolveFrom(file, s.Value)
			// An include that cannot be followed, for whatever reason, is listed and left out,
			// so that it does not keep a recovered server from starting.
			if s.Value == "" || t.include(dir, s.Name, target, append(chain, file)) != nil {
				t.Dropped = append(t.Dropped, Include{Path: target, Optional: s.Name == "include_if_exists"})
				line.Text = ""
			}
		case !isBlank(line.Text):
			line.Setting = s
			// A line of a file that is included twice counts at its last place.
			t.order = append(slices.DeleteFunc(t.order, func(earlier *Line) bool { return earlier == line }), line)
		}
	}
	return nil
}

// splitLines cuts a file into numbered lines, each of which ends in a line break.
func splitLines(file, text string) []*Line {
	lines := []*Line{}
	for line := range strings.Lines(text) {
		lines = append(lines, &Line{Text: strings.TrimSuffix(line, "\n") + "\n", File: file, Number: len(lines) + 1})
	}
	return lines
}

func isInclude(name string) bool {
	return name == "include" || name == "include_if_exists" || name == "include_dir"
}

// isBlank reports whether a line is empty or only a comment.
func isBlank(line string) bool {
	line = strings.Trim(line, " \t\r\n")
	return line == "" || line[0] == '#'
}

// include loads what an include directive names. A target outside the data directory counts as missing.
func (t *Tree) include(dir Files, directive, target string, chain []string) error {
	if !filepath.IsLocal(target) {
		return fs.ErrNotExist
	}
	if directive != "include_dir" {
		return t.load(dir, target, chain)
	}
	files, err := ConfFiles(dir, target)
	for _, file := range files {
		if err := t.load(dir, file, chain); err != nil {
			return err
		}
	}
	return err
}

// Find returns the line that gives a setting its value, or nil.
func (t *Tree) Find(name string) *Line {
	for _, line := range slices.Backward(t.order) {
		if line.Name == name {
			return line
		}
	}
	return nil
}

// Get returns the value that a setting ends up with.
func (t *Tree) Get(name string) (string, bool) {
	if line := t.Find(name); line != nil {
		return line.Value, true
	}
	return "", false
}

// Chosen reports whether the line came from Set.
func (l *Line) Chosen() bool { return l.chosen }

// Lines returns the lines that are neither blank nor includes, split into those that came from Set and the
// source's.
func (t *Tree) Lines() (chosen, source []*Line) {
	for _, line := range t.order {
		if line.chosen {
			chosen = append(chosen, line)
		} else {
			source = append(source, line)
		}
	}
	return chosen, source
}

// Remove deletes the lines of the settings that match, even those with a mistake in
// them. A line that is commented out goes too if it may hold a password.
func (t *Tree) Remove(match func(name string) bool) {
	matches := func(line *Line) bool {
		text := line.Text
		if mentionsSecret(text) {
			text = strings.TrimLeft(text, "# \t")
		}
		name := leadingName(text)
		return name != "" && match(name)
	}
	t.order = slices.DeleteFunc(t.order, matches)
	for file, lines := range t.files {
		t.files[file] = slices.DeleteFunc(lines, matches)
	}
}

// Unset deletes the lines of one setting.
func (t *Tree) Unset(name string) {
	t.Remove(func(other string) bool { return other == name })
}

// Set gives a setting a value at the end of postgresql.conf, and removes its other lines.
func (t *Tree) Set(name, value string) {
	t.Unset(name)
	t.add(MainFile, Setting{Name: name, Value: value}).chosen = true
}

// Adopt is Set for a value that the source has, so the new line counts as the source's. An unreadable line
// for the same setting stays.
func (t *Tree) Adopt(s Setting) {
	replaced := func(line *Line) bool { return line.Name == s.Name }
	t.order = slices.DeleteFunc(t.order, replaced)
	for file, lines := range t.files {
		t.files[file] = slices.DeleteFunc(lines, replaced)
	}
	if s.Auto {
		t.add(AutoFile, s)
	} else {
		t.add(MainFile, s)
	}
}

// add appends a setting to a file, and returns its line.
func (t *Tree) add(file string, s Setting) *Line {
	line := &Line{Text: s.Line(), Setting: s, File: file}
	t.files[file] = append(t.files[file], line)
	t.order = append(t.order, line)
	return line
}

// SetAside turns a line into a comment.
func (t *Tree) SetAside(line *Line) {
	t.order = slices.DeleteFunc(t.order, func(other *Line) bool { return other == line })
	line.Text = "# Set aside by Tidemark: " + line.Text
	line.Setting = Setting{}
}

// Comment adds a heading at the end of postgresql.conf.
func (t *Tree) Comment(text string) {
	t.files[MainFile] = append(t.files[MainFile], &Line{Text: "\n# " + text + "\n"})
}

// Files returns the text of each file.
func (t *Tree) Files() map[string]string {
	out := map[string]string{}
	for file, lines := range t.files {
		out[file] = Text(lines)
	}
	return out
}

// Text returns lines as one file.
func Text(lines []*Line) string {
	var text strings.Builder
	for _, line := range lines {
		text.WriteString(line.Text)
	}
	return text.String()
}

// Subject is the setting that a line is about, whether or not the rest can be read.
func (l *Line) Subject() string { return leadingName(l.Text) }

// String describes the line for people, without a value that may be a secret.
func (l *Line) String() string {
	const longest = 100
	text := strings.TrimSpace(l.Text)
	if l.Name != "" {
		text = strings.TrimSpace(l.Line())
	}
	if mentionsSecret(text) || ConnectsOut(l.Subject()) || len(text) > longest {
		text = l.Subject() + " …"
	}
	if l.Number == 0 {
		return text
	}
	return fmt.Sprintf("%s (%s, line %d)", text, l.File, l.Number)
}

// Unreadable returns the lines of a settings file that no server can read.
func Unreadable(file, text string) []*Line {
	return slices.DeleteFunc(splitLines(file, text), func(line *Line) bool {
		_, ok := ParseLine(line.Text)
		return ok || isBlank(line.Text)
	})
}
