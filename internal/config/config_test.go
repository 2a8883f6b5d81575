package config

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

var known = []string{"repo", "retention", "ship-interval", "source", "set"}

const sample = "repo: /srv/dépôt\nship_interval: 010\nnodes:\n  worker1:\n    source: [a, b]\n    set: {fsync: off}\n"

func TestParseReadsWhatEditorsSave(t *testing.T) {
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, err := unicode.UTF16(order, bom).NewEncoder().String(sample)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	want := &File{
		Options: Options{"repo": {[]string{"/srv/dépôt"}, 1}, "ship-interval": {[]string{"010"}, 2}},
		Nodes:   map[repo.NodeName]Options{"worker1": {"source": {[]string{"a", "b"}, 5}, "set": {[]string{"fsync=off"}, 6}}},
	}
	for name, text := range map[string]string{
		"plain": sample, "BOM": "\ufeff" + sample, "CRLF": strings.ReplaceAll(sample, "\n", "\r\n"),
		"no-break spaces": strings.ReplaceAll(sample, " ", "\u00a0"), "empty last document": sample + "---\n",
		"UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE bare": utf16(unicode.LittleEndian, unicode.IgnoreBOM), "UTF-16BE bare": utf16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		if got, err := Parse([]byte(text), known); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

var mistakes = map[string]string{
	"repo: a\r\nretension: 3d\r\n":      `line 2: there is no option "retension"; did you mean "retention"?`,
	"nodes:\n  a:\n    sorce: secret\n": `line 3: there is no option "sorce"; did you mean "source"?`,
	"repo: a\nREPO: b\n":                "line 2: repo is already set on line 1",
	"retention:\n":                      "line 1: retention has no value",
	"nodes:\n\ta: b\n":                  "not tabs",
	"nodes:\n  ../a: {}\n":              "line 2",
	"nodes:\n  a: {}\n  a: {}\n":        "twice",
	"repo: a\n---\nrepo: b\n":           "second document",
	"repo: a\nsource: d\xe9p\n":         "line 2 is not UTF-8",
	"\ufeffrepo: a\nsource: d\xe9p\n":   "line 2 is not UTF-8",
	"source=password=secret\n":          "name: value",
	"source:password=secret: x\n":       "line 1",
	"source: [[secret]]\n":              "plain value",
	"source: *secret\n":                 "quote",
}

func TestParseNamesTheMistakeAndNoValue(t *testing.T) {
	for text, want := range mistakes {
		if _, err := Parse([]byte(text), known); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("nodes: &n\n  a: *n\n"))
	for text := range mistakes {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := Parse(data, known)
		if err != nil {
			return
		}
		for name, value := range file.Options {
			if !slices.Contains(known, name) || value.Line < 1 {
				t.Errorf("accepted %q on line %d", name, value.Line)
			}
		}
		for name := range file.Nodes {
			if err := repo.CheckName("node", string(name)); err != nil {
				t.Error(err)
			}
		}
	})
}
