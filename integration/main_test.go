// Package integration tests the built binary on real servers.
package integration

import (
	"os"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

func TestMain(m *testing.M) { os.Exit(harness.Main(m)) }
