//go:build !linux

package lazyfs

import (
	"errors"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// Check refuses every other system, so none of these is ever called.

func actAs(fuse.Owner) (end func())           { return func() {} }
func addBacking(*fuse.Server, *os.File) int32 { return 0 }
func dropBacking(*fuse.Server, int32)         {}
func allocate(*os.File, int64, int64) error   { return errors.ErrUnsupported }
func unmountAsRoot(string, bool) error        { return errors.ErrUnsupported }
