package store

import (
	"os"
	"syscall"
	"testing"
)

// WithoutHardLinks has link(2) fail until the test ends, as it does on exFAT.
func WithoutHardLinks(t *testing.T) {
	link = func(string, string) error { return &os.LinkError{Op: "link", Err: syscall.EPERM} }
	t.Cleanup(func() { link = os.Link })
}
