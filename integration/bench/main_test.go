// Package bench measures Tidemark beside its peers. `make bench` runs it.
package bench

import (
	"cmp"
	"os"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

func TestMain(m *testing.M) {
	// Memory would hide the cost of syncing.
	_ = os.Setenv("TIDEMARK_TEST_DIR", cmp.Or(os.Getenv("TIDEMARK_TEST_DIR"), "/var/tmp"))
	os.Exit(harness.Main(m))
}
