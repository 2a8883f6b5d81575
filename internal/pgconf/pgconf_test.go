package pgconf

import (
	"io/fs"
	"path"
	"slices"
	"strings"
	"testing"
)

type files map[string]string

func (f files) ReadFile(name string) ([]byte, error) {
	if text, ok := f[name]; ok {
		return []byte(text), nil
	}
	return nil, fs.ErrNotExist
}

func (f files) ReadDir(dir string) (names []string, err error) {
	for name := range f {
		if path.Dir(name) == dir {
			names = append(names, path.Base(name))
		}
	}
	if names == nil {
		return nil, fs.ErrNotExist
	}
	return names, nil
}

func TestParseLine(t *testing.T) {
	for line, want := range map[string]Setting{
		"Port = 5433 # comment\r\n":   {Name: "port", Value: "5433"},
		"\tarchive_mode on":           {Name: "archive_mode", Value: "on"},
		`citus.x='it''s # \'\101\n'`:  {Name: "citus.x", Value: "it's # 'A\n"},
		"include'a.conf'":             {Name: "include", Value: "a.conf"},
		"archive_command = 'caf\xe9'": {Name: "archive_command", Value: "caf\xe9"},
		"#port = 1":                   {},
		"port":                        {},
		"port =":                      {},
		"port = 'open":                {},
	} {
		if got, ok := ParseLine(line); got != want || ok != (want.Name != "") {
			t.Errorf("%q: got %+v, %t", line, got, ok)
		}
	}
}

func FuzzLine(f *testing.F) {
	for _, text := range []string{"", `a\`, "'\ninclude 'x", `\'' # "`, "\r\xff%p", `x = '\777'`} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		settings := []Setting{{Name: "a.b", Value: text}}
		if parsed, ok := ParseLine(text); ok {
			settings = append(settings, parsed)
		}
		for _, s := range settings {
			if got, ok := ParseLine(s.Line()); !ok || got != s || strings.Count(s.Line(), "\n") != 1 {
				t.Errorf("%q came back as %+v", s.Line(), got)
			}
		}
	})
}

func TestTreeFollowsIncludesWithinTheDirectory(t *testing.T) {
	tree, err := LoadTree(files{
		MainFile:      "port = 1\ninclude_dir 'd'\ninclude '/etc/a.conf'\ninclude '../b.conf'\ninclude 'gone'\n#primary_conninfo = 'password=x'\nfsync = on",
		"d/1.conf":    "port = 2\nwork_mem = 1\narchive_command = 'cp'\n",
		"d/2.conf":    "include '../more'\n",
		"d/.3.conf":   "port = 8\n",
		"d/4.conf.gz": "port = 9\n",
		"more":        "port = 3\nPRIMARY_CONNINFO 'host=source'\n",
		AutoFile:      "work_mem = '2'\nrecovery_target_time = 'x'\n",
	})
	if err != nil {
		t.Fatal(err)
	}
	port, _ := tree.Get("port")
	memory, _ := tree.Get("work_mem")
	if port != "3" || memory != "2" || !slices.Equal(tree.Dropped, []Include{{Path: "/etc/a.conf"}, {Path: "../b.conf"}, {Path: "gone"}}) {
		t.Errorf("got port %s, work_mem %s, dropped %v", port, memory, tree.Dropped)
	}
	tree.Remove(ConnectsOut)
	tree.Set("work_mem", "it's")
	for name, text := range tree.Files() {
		for _, word := range []string{"/etc", "conninfo", "archive_command", "recovery_target"} {
			if strings.Contains(strings.ToLower(text), word) {
				t.Errorf("%s still has %s", name, word)
			}
		}
	}
	again, err := LoadTree(files(tree.Files()))
	if err != nil {
		t.Fatal(err)
	}
	if memory, _ = again.Get("work_mem"); memory != "it's" {
		t.Errorf("the written files give work_mem %q", memory)
	}
	if tree, err := LoadTree(files{MainFile: "include 'postgresql.conf'"}); err != nil || tree.Files()[MainFile] != "" {
		t.Errorf("a file still includes itself: %v", err)
	}
}

func TestFlattenAuth(t *testing.T) {
	source := files{
		"/etc/admins": "ann, bob # staff\n@more\n\"c d\"", "/etc/more": "eve", "/etc/none": "# nobody\n", "/etc/a b": "fay",
		"/etc/d/2.conf": "second", "/etc/d/1.conf": "first\n", "/etc/broken": "local all @gone reject\n", "/etc/loop": "@loop",
	}
	const fails = "(an error)"
	for text, want := range map[string]string{
		"local all @admins peer":                   "local all ann,bob,eve,\"c d\" peer\n",
		"local @more,@none \"@more\" peer # @gone": "local eve,\"\" \"@more\" peer # @gone\n",
		"local all a@b peer":                       "local all a@b peer\n",
		"local all @\"a b\" reject":                "local all fay reject\n",
		"include_dir d\ninclude \"d/1.conf\"\r\n":  "first\nsecond\nfirst\n",
		"include_if_exists gone":                   "",
		"include \\\n  d/1.conf":                   "first\n",
		// Leaving out any of these could drop a rule that rejects.
		"include gone":             fails,
		"include_dir gone":         fails,
		"include broken":           fails,
		"include_if_exists broken": fails,
		"local all @loop reject":   fails,
	} {
		source["/etc/pg_hba.conf"] = text
		got, err := FlattenAuth(source, "/etc/pg_hba.conf")
		if err != nil {
			got = fails
		}
		if got != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}
