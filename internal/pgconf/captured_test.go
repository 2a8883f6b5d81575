package pgconf

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

func TestAdvanceResetsOnlyWhatTheLaterRoleCouldSee(t *testing.T) {
	before := Captured{Reach: AllSettings, Settings: []Setting{{Name: "work_mem", Value: "1"}, {Name: "ssl_crl_file", Value: "list"}}}
	for reach, kept := range map[Reach]bool{PublicSettings: true, AllSettings: false, AllFiles: false} {
		tree, err := LoadTree(files{MainFile: "work_mem = 1\nssl_crl_file = list\n"})
		if err != nil {
			t.Fatal(err)
		}
		before.Advance(tree, Captured{Reach: reach, Settings: []Setting{{Name: "work_mem", Value: "2", Auto: true}}})
		if _, has := tree.Get("ssl_crl_file"); has != kept || tree.Files()[AutoFile] != "work_mem = '2'\n" {
			t.Errorf("with the reach %d the files are %q", reach, tree.Files())
		}
	}
}

func TestALineThatIsSetAsideUncoversTheOneBefore(t *testing.T) {
	snapshot := Snapshot{From: files{MainFile: "work_mem = 1\ninclude_dir d\n", "d/a.conf": "work_mem = 2\nmy.secret = a b\n"}}
	if _, err := LoadTree(&snapshot); err != nil {
		t.Fatal(err)
	}
	stored, _ := json.Marshal(snapshot)
	var again Snapshot
	if err := json.Unmarshal(stored, &again); err != nil {
		t.Fatal(err)
	}
	tree, err := LoadTree(&again)
	if err != nil {
		t.Fatal(err)
	}
	_, lines := tree.Lines()
	if len(lines) != 3 || lines[2].String() != "my.secret … (d/a.conf, line 2)" {
		t.Fatalf("the lines are %v", lines)
	}
	tree.SetAside(lines[1])
	if value, _ := tree.Get("work_mem"); value != "1" || !strings.HasPrefix(tree.Files()["d/a.conf"], "# ") {
		t.Errorf("work_mem is %s in %q", value, tree.Files())
	}
}

func TestBytes(t *testing.T) {
	for value, want := range map[string]int64{"16": 128 << 10, "1.5GB": 3 << 29, "64 MB": 64 << 20, "lots": 0, "": 0} {
		if got := Bytes(value); got != want {
			t.Errorf("%q is %d", value, got)
		}
	}
}

func FuzzSplitList(f *testing.F) {
	for _, list := range []string{"", "a, b", `"a,b", "c""d",,`, `" a "`, `"`} {
		f.Add(list)
	}
	f.Fuzz(func(t *testing.T, list string) {
		elements := SplitList(list)
		if again := SplitList(JoinList(elements)); !slices.Equal(again, elements) {
			t.Errorf("%q came back as %q", elements, again)
		}
	})
}
