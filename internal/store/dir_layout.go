package store

import (
	"fmt"
	"io/fs"
	"regexp"
	"strings"
	"time"

	"github.com/zeebo/xxh3"
)

// This file has the layout of a directory store. A store that reaches such a directory by
// other means keeps to it, so that either can open what the other wrote.

const (
	// TempDir is the directory under the root that has the files that are being written.
	TempDir = ".tmp"

	// StaleTemp is the age at which a temporary file must be a dead writer's.
	StaleTemp = time.Hour

	// MtimeResolution allows for file times that come from the kernel's tick.
	MtimeResolution = 20 * time.Millisecond
)

// A new root has RootMode. Files and directories take those of the root's permissions that are
// in their mask.
const (
	RootMode fs.FileMode = 0o700
	FileMask fs.FileMode = 0o666
	DirMask              = 0o777 | fs.ModeSetgid
)

var tempName = regexp.MustCompile(`^[A-Z2-7]{26,}$`)

// IsTempName reports whether a name is one that rand.Text gives, as those of temporary files are.
func IsTempName(name string) bool { return tempName.MatchString(name) }

// CheckFileKey refuses a key that would leave the root, or that starts with a dot.
func CheckFileKey(key string) error {
	if !fs.ValidPath(key) || strings.HasPrefix(key, ".") {
		return fmt.Errorf("invalid key %q", key)
	}
	return nil
}

// Unlisted reports whether an entry of a directory is no part of a key. Names that start with a dot
// belong to the store. The directory is empty for the root.
func Unlisted(dir, name string) bool {
	return strings.HasPrefix(name, ".") || dir == "" && name == "lost+found"
}

// FileVersion returns the Version of an object in a directory, which is a hash of its content.
func FileVersion(data []byte) Version {
	return Version(fmt.Sprintf("%x", xxh3.Hash128(data).Bytes()))
}

// DiskFull explains a write that failed for want of space.
func DiskFull(err error) error {
	return fmt.Errorf("the repository's disk is full: %w; free some space, or run `tidemark expire` with a shorter --retention", err)
}
