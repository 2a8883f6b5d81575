package undo

import (
	"flag"
	"testing"
)

// TestMain makes the property tests repeatable. The command line overrides these defaults.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	m.Run()
}
