// Package storetest runs the stores' contract in tests, and has the stores that tests of the higher layers run on.
package storetest

import (
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/contract"
)

// Conformance checks the contract of store.Store. Each call of open must return
// an empty store. Any checks that are named are left out.
func Conformance(t *testing.T, open func(t *testing.T) store.Store, except ...string) {
	for _, c := range contract.Checks {
		if !slices.Contains(except, c.Name) {
			t.Run(c.Name, func(t *testing.T) { c.Run(contract.Suite{T: t, Store: open(t)}) })
		}
	}
}

// Noise returns n bytes that do not compress, the same for the same n.
func Noise(n int) []byte { return contract.Noise(n) }
