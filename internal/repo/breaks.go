package repo

import (
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Break is a record that no replay can pass: the server's note that it was started
// with wal_level = minimal, and so did not log every change, or its first record
// after pg_resetwal.
type Break struct {
	Timeline wal.Timeline `json:"timeline"`
	LSN      wal.LSN      `json:"lsn"`
}

// Breaks are the system's breaks. Each is written before its WAL.
func (s System) Breaks() Folder[Break] { return breakKind.folder(s.Directory()) }

// Break is the record of one break.
func (s System) Break(b Break) Record[Break] {
	return s.Breaks().Record(fmt.Sprintf("%08X-%08X-%08X", uint32(b.Timeline), uint64(b.LSN)>>32, uint32(b.LSN)))
}
