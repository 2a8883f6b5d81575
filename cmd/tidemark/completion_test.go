package main

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Each driver prints what its shell makes of each line in $LINES_FILE after a
// Tab. bash's and zsh's type at a real prompt, which zsh's zpty supplies.
const (
	typingDriver = `
zmodload zsh/zpty
zpty shell "$START"
zpty -w shell "$SETUP; echo re''ady"
zpty -r shell out '*ready*'
while IFS= read -r line; do
	zpty -w -n shell "$line"$'\t\C-a'"printf '<%s>\\n' '"$'\C-e'"' >> $RESULTS; echo do''ne"$'\n'
	zpty -r shell out '*done*'
done < $LINES_FILE
zpty -d shell
tr -d '<>' < $RESULTS`

	fishDriver = `
source $SCRIPT
while read -l line
	set -l found (complete -C "$line" | string split -f1 \t)
	if test (count $found) = 1
		set line (string replace -r '[^ ]*$' -- $found "$line")
	end
	echo $line
end < $LINES_FILE`
)

func TestCompletion(t *testing.T) {
	cases := [][2]string{
		{"ag", "agent"},
		{"--vers", "--version"},
		{"forks rec", "forks reconcile"},
		{"agent --ship-i", "agent --ship-interval"},
		{"agent --sync --ship-i", "agent --sync --ship-interval"},
		{"forks delete old --forg", "forks delete old --forget"},
		{"forks delete --forg", "forks delete --forget"},
		{"fork --set a=1 --set b=2 --dry-r", "fork --set a=1 --set b=2 --dry-run"},
		{"status --repo s3://a/b --form", "status --repo s3://a/b --formation"},
		{"fork --name forks --dry-r", "fork --name forks --dry-run"},
		{"completion zs", "completion zsh"},
		{"status --config sample-f", "status --config sample-file"},
		{"status --config=sample-f", "status --config=sample-file"},
		{"fork --dir sample-", "fork --dir sample-directory"},
		{"wal-fetch name sample-f", "wal-fetch name sample-file"},

		{"status --formation sample-f", "status --formation sample-f"},
		{"status --ship-i", "status --ship-i"},
		{"manua", "manua"},
	}
	var lines strings.Builder
	for _, c := range cases {
		lines.WriteString("tidemark " + c[0] + "\n")
	}
	const zsh = "START=zsh -f -i"
	for _, shell := range []struct {
		name, shell string
		driver, env []string
	}{
		{"bash", "bash", []string{"zsh", "-fc", typingDriver}, []string{"START=bash --norc -i", "SETUP=source $SCRIPT"}},
		{"zsh from fpath", "zsh", []string{"zsh", "-fc", typingDriver}, []string{zsh, "SETUP=bindkey -e; fpath+=$HOME; autoload compinit; compinit -uD"}},
		{"zsh sourced", "zsh", []string{"zsh", "-fc", typingDriver}, []string{zsh, "SETUP=bindkey -e; autoload compinit; compinit -uD; source $SCRIPT"}},
		{"fish", "fish", []string{"fish", "--no-config", "-c", fishDriver}, nil},
	} {
		t.Run(shell.name, func(t *testing.T) {
			needProgram(t, shell.shell)
			needProgram(t, shell.driver[0])
			dir := t.TempDir()
			for name, content := range map[string]string{"_tidemark": generated(t, "completion", shell.shell), "lines": lines.String(), "sample-file": ""} {
				if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			if err := os.Mkdir(filepath.Join(dir, "sample-directory"), 0o700); err != nil {
				t.Fatal(err)
			}
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			cmd := exec.CommandContext(ctx, shell.driver[0], shell.driver[1:]...)
			cmd.Dir, cmd.WaitDelay = dir, time.Second
			cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "TERM=vt100", "INPUTRC=/dev/null",
				"SCRIPT=./_tidemark", "LINES_FILE=lines", "RESULTS=results"}, shell.env...)
			out, err := cmd.CombinedOutput()
			results := strings.Split(strings.TrimSpace(string(out)), "\n")
			if err != nil || len(results) != len(cases) {
				t.Fatalf("%v: %s", err, out)
			}
			for i, c := range cases {
				// Shells differ in what they put after a finished word.
				if got := strings.TrimRight(results[i], " =/"); got != "tidemark "+c[1] {
					t.Errorf("%q became %q, want %q", c[0], got, c[1])
				}
			}
		})
	}
}

func TestCompletionNamesItsShells(t *testing.T) {
	t.Setenv("TIDEMARK_CONFIG", "")
	var stderr strings.Builder
	status := run(t.Context(), []string{"tidemark", "completion", "csh"}, io.Discard, &stderr)
	if status != exitUsage || !strings.Contains(stderr.String(), "bash, fish, zsh") {
		t.Errorf("status %d: %s", status, &stderr)
	}
}
