package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/manual"
)

// generated returns what a command that needs no repository prints.
func generated(t *testing.T, args ...string) string {
	t.Helper()
	t.Setenv("TIDEMARK_CONFIG", "")
	t.Setenv("TIDEMARK_JSON", "false")
	var stdout, stderr strings.Builder
	if status := run(t.Context(), append([]string{"tidemark"}, args...), &stdout, &stderr); status != 0 {
		t.Fatalf("%q ended with status %d: %s", args, status, &stderr)
	}
	return stdout.String()
}

func needProgram(t *testing.T, name string) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		t.Skipf("NOT TESTED: %s is not installed", name)
	}
}

func TestCommandReferenceIsCurrent(t *testing.T) {
	t.Setenv("TIDEMARK_FORMATION", "not-a-default")
	stored, err := os.ReadFile("../../docs/commands.md")
	if err != nil || string(stored) != generated(t, "manual", "markdown") {
		t.Fatalf("docs/commands.md is stale; from the top of the checkout, run:\n\t%s", manual.Regenerate)
	}
}

func TestManPageRendersEveryCommandAndOption(t *testing.T) {
	needProgram(t, "groff")
	groff := exec.Command("groff", "-man", "-ww", "-Tutf8", "-P-cbou")
	var warnings strings.Builder
	groff.Stdin, groff.Stderr = strings.NewReader(generated(t, "manual", "man")), &warnings
	out, err := groff.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("groff: %v: %s", err, &warnings)
	}
	wants := []string{"\nEXIT STATUS\n", "\nENVIRONMENT\n", "\nFILES\n", "~/.pgpass", "restore_command = 'tidemark wal-fetch"}
	for _, command := range outline().All()[1:] {
		wants = append(wants, "   "+strings.TrimSpace("tidemark "+command.Path+" "+command.Args)+"\n")
		for _, o := range command.Options {
			wants = append(wants, "  "+o.Synopsis())
		}
	}
	for _, want := range wants {
		if !strings.Contains(string(out), want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	if strings.Contains(string(out), "tidemark manual") {
		t.Error("the page shows a hidden command")
	}
}

func TestPackagedConfigurationParses(t *testing.T) {
	shipped, err := os.ReadFile("../../packaging/tidemark.yaml")
	if err != nil {
		t.Fatal(err)
	}
	enabled := regexp.MustCompile(`(?m)^#([a-z]|  )`).ReplaceAll(shipped, []byte("$1"))
	if !strings.Contains(string(enabled), "\nrepo: ") {
		t.Fatalf("taking the comment marks away left no repository:\n%s", enabled)
	}
	for _, content := range [][]byte{shipped, enabled} {
		path := filepath.Join(t.TempDir(), "tidemark.yaml")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		if out := generated(t, "version", "--config", path); !strings.HasPrefix(out, "tidemark ") {
			t.Errorf("version printed %q", out)
		}
	}
}
