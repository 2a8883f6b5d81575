package main

import (
	"strings"
	"testing"
)

func TestEveryCommandReportsAMistakeInTheRepositorysOptions(t *testing.T) {
	dir := t.TempDir()
	commands := []string{
		"agent", "audit", "backup", "backups", "doctor", "drops", "expire", "forks list", "forks reconcile", "forks status a",
		"key list", "maintenance --end", "status", "verify", "wal-push " + dir + "/a", "wal-fetch a " + dir + "/a", "watch --no-fence",
		"drill --dir " + dir, "fork --dir " + dir, "pitr --target-name a --dir " + dir, "restore --dir " + dir,
	}
	mistakes := map[string]string{
		"--repo ~/a":                         "--repo: the shell",
		"--repo " + dir + " --mirror " + dir: "--mirror: ",
		"--repo " + dir + " --key-file=":     "--key-file: it is empty",
		"--repo " + dir + " --passphrase=":   "--passphrase: it is empty",
	}
	for _, command := range commands {
		want := exitUsage
		if strings.HasPrefix(command, "wal-fetch") {
			want = exitFetchFailed
		}
		for options, says := range mistakes {
			args := strings.Fields("tidemark " + command + " " + options + " --state-dir " + dir + " --source host=" + dir)
			var out strings.Builder
			if got := run(t.Context(), args, &out, &out); got != want || !strings.Contains(out.String(), says) {
				t.Errorf("%s %s exits with %d, and says %s", command, options, got, &out)
			}
		}
	}
}
