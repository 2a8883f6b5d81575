package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheServicesFileIsReadWhenNoRepositoryIsGiven(t *testing.T) {
	dir := t.TempDir()
	packaged := serviceConfig
	serviceConfig = filepath.Join(dir, "tidemark.yaml")
	t.Cleanup(func() { serviceConfig = packaged })
	t.Setenv("TIDEMARK_STATE_DIR", dir)
	for _, c := range []struct{ file, command, says string }{
		{"formation: shop\n", "status", "name the repository"},
		{"repo: " + dir + "/first\n", "status", dir + "/first"},
		{"repo: " + dir + "/first\nkey-file: /nonexistent\n", "status --repo " + dir + "/second", dir + "/second"},
		{"repo: [\n", "status", "tidemark.yaml"},
		{"repo: [\n", "forks list", "no forks"},
	} {
		if err := os.WriteFile(serviceConfig, []byte(c.file), 0o600); err != nil {
			t.Fatal(err)
		}
		var out strings.Builder
		run(t.Context(), strings.Fields("tidemark "+c.command), &out, &out)
		if !strings.Contains(out.String(), c.says) {
			t.Errorf("with %q, %s says %s", c.file, c.command, &out)
		}
	}
}
