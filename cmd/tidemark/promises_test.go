package main

import (
	"flag"
	"fmt"
	"go/types"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var promise = flag.Bool("promise", false, "add what is new to testdata/promises")

// keeps compares lines with what releases have promised. Nothing takes a line
// out of that file.
func keeps(t *testing.T, name string, lines []string) {
	t.Helper()
	path := filepath.Join("testdata", "promises", name+".txt")
	data, err := os.ReadFile(path)
	if err != nil && !*promise {
		t.Fatal(err)
	}
	promised := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	for _, line := range promised {
		if !slices.Contains(lines, line) {
			t.Errorf("%s promises this, which is gone: %s", path, line)
		}
	}
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(promised, lines))))
	if *promise {
		if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if added := slices.DeleteFunc(all, func(line string) bool { return slices.Contains(promised, line) }); len(added) > 0 {
		t.Errorf("these are new; if they can stay for good, run `go test ./cmd/tidemark -promise`:\n%s", strings.Join(added, "\n"))
	}
}

func TestFlagsAreKept(t *testing.T) {
	var lines []string
	for _, command := range outline().All()[1:] {
		lines = append(lines, strings.TrimSpace(command.Path+" "+command.Args))
		if strings.HasPrefix(command.Args, "[") {
			lines = append(lines, command.Path)
		}
		for _, o := range command.Options {
			line := command.Path + " --" + o.Name
			if o.Value != "" {
				line += "=" + o.Preset
			}
			if o.Repeats {
				line += "..."
			}
			lines = append(lines, line)
		}
	}
	keeps(t, "flags", lines)
}

func TestJSONOutputsAreKept(t *testing.T) {
	keeps(t, "json", shapes(instances(t, "cmd/tidemark", "show")))
}

func TestConsoleAnswersAreKept(t *testing.T) {
	lines := shapes(instances(t, "internal/console", "reply"))
	keeps(t, "console", append(lines, firstStrings(t, "internal/console", "Handle")...))
}

func TestMetricsAreKept(t *testing.T) {
	keeps(t, "metrics", firstStrings(t, "internal/monitor", "gauge", "emit", "Handle", "HandleFunc"))
}

// releasedRecordNames has the name under which a record is listed, where its Go type has
// been renamed since. The name of the type is not stored.
var releasedRecordNames = map[string]string{"SourceInfo": "Facts", "JournalPart": "Page", "Membership": "Roster"}

func TestStoredRecordsAreKept(t *testing.T) {
	records := map[string][]types.Type{}
	for _, found := range instances(t, "internal/repo", "Record", "Folder") {
		for _, record := range found {
			if named, ok := record.(*types.Named); ok {
				records[named.Obj().Name()] = []types.Type{named}
			}
		}
	}
	// A standby's wal-fetch reads this after an upgrade.
	records["access.json"] = []types.Type{load(t, "internal/access").Scope().Lookup("standbyFile").Type()}
	// And a fork must be deletable by a later version than made it.
	records["fork.json"] = []types.Type{load(t, "internal/lifecycle").Scope().Lookup("record").Type()}
	for name, released := range releasedRecordNames {
		records[released] = records[name]
		delete(records, name)
	}
	keeps(t, "records", shapes(records))
}

// releasedTypeNames gives internal types the names under which they are listed. No other
// module can write the name of such a type, so a new one breaks nobody.
var releasedTypeNames = strings.NewReplacer("repo.JournalRef", "repo.PageRef")

// movedFromFork does the same for the types that package fork now has as aliases.
var movedFromFork = strings.NewReplacer("recovery.ReleasedRequest", "plan.Request", "recovery.", "fork.")

func TestExportedNamesAreKept(t *testing.T) {
	var lines []string
	for _, dir := range []string{".", "archive", "basebackup", "fork", "restore", "retention", "s3store"} {
		p := load(t, dir)
		add := func(owner string, o types.Object) {
			if !o.Exported() {
				return
			}
			line := strings.TrimSpace(fmt.Sprintf("%s.%s%s %s", p.Name(), owner, o.Name(), typeOf(o)))
			if dir == "fork" {
				line = movedFromFork.Replace(line)
			}
			lines = append(lines, releasedTypeNames.Replace(line))
		}
		for _, name := range p.Scope().Names() {
			o := p.Scope().Lookup(name)
			add("", o)
			// An alias promises the fields and the methods of the type that it stands for.
			named, ok := types.Unalias(o.Type()).(*types.Named)
			if _, isType := o.(*types.TypeName); !ok || !isType || !o.Exported() {
				continue
			}
			for method := range named.Methods() {
				add(name+".", method)
			}
			if s, ok := named.Underlying().(*types.Struct); ok {
				for field := range s.Fields() {
					add(name+".", field)
				}
			}
		}
	}
	keeps(t, "go", lines)
}

// typeOf leaves out the names of parameters, which no caller depends on.
func typeOf(o types.Object) string {
	short := func(t types.Type) string { return types.TypeString(t, (*types.Package).Name) }
	list := func(tuple *types.Tuple) string {
		var parts []string
		for v := range tuple.Variables() {
			parts = append(parts, short(v.Type()))
		}
		return "(" + strings.Join(parts, ", ") + ")"
	}
	if _, isType := o.(*types.TypeName); isType {
		return ""
	}
	if f, ok := o.Type().(*types.Signature); ok {
		return "func" + list(f.Params()) + " " + list(f.Results())
	}
	return short(o.Type())
}
