package repo

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
)

// This file recognises a repository's files where they lie among others.

// SignLength is how much of a file IsMarker and IsKey need.
const SignLength = 4096

// IsMarker reports whether a file, by its name and its start, makes its
// directory a repository or a mirror.
func IsMarker(name string, start []byte) bool {
	return filepath.Base(name) == markerKey && bytes.HasPrefix(start, []byte(`{"format":`))
}

// IsKey reports whether the start of a file is that of a key file.
func IsKey(start []byte) bool {
	if !bytes.Contains(start, []byte("AGE-SECRET-KEY-")) {
		return false
	}
	_, err := ParseKeyFile(string(start))
	return err == nil
}

// IsMarkerFile is IsMarker for a file on this host.
func IsMarkerFile(path string) bool {
	return filepath.Base(path) == markerKey && IsMarker(path, startOf(path))
}

// IsKeyFile is IsKey for a file on this host.
func IsKeyFile(path string) bool { return IsKey(startOf(path)) }

// IsInDir reports whether a directory on this host is a repository or a mirror.
func IsInDir(dir string) bool { return IsMarkerFile(filepath.Join(dir, markerKey)) }

func startOf(path string) []byte {
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()
	start, _ := io.ReadAll(io.LimitReader(f, SignLength))
	return start
}
