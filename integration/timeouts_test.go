package integration

import (
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Any statement outlasts this limit, so the test makes no connection to the copy.
func TestDetachingHasNoTimeLimit(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{Version: wal.NewestVersion})
	l.Backup(s)

	c := l.Recover("fork", "--to", "latest", "--set", "transaction_timeout=1ms")
	if got := c.Main().Tool("postgres", "-D", c.Main().Dir, "-C", "transaction_timeout"); strings.TrimSpace(got) != "1" {
		t.Errorf("the copy's transaction_timeout is %q", got)
	}
}
