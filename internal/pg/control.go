package pg

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ControlFile is the file without which a data directory does not start.
const ControlFile = "global/pg_control"

// ReadControl returns a data directory's control file. A running server
// rewrites it in place, so it is read until two readings agree.
func ReadControl(dir string) ([]byte, error) {
	var last []byte
	for {
		control, err := smallfile.Read(filepath.Join(dir, ControlFile), smallfile.Note)
		switch {
		case err != nil:
			return nil, err
		case len(control) < 8:
			return nil, fmt.Errorf("%s/%s is cut short", dir, ControlFile)
		case bytes.Equal(control, last):
			return control, nil
		}
		last = control
	}
}

// ReadSystemID returns the identifier of the cluster in a data directory.
func ReadSystemID(dir string) (wal.SystemID, error) {
	control, err := ReadControl(dir)
	if err != nil {
		return 0, err
	}
	return wal.SystemID(binary.LittleEndian.Uint64(control)), nil
}
