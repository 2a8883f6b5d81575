package archive

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// relocateTablespaces gives each tablespace that a segment creates a place in the standby's own directory, as
// a recovery does, and blanks the primary's path in the file.
func (f Fetcher) relocateTablespaces(file *os.File, stored wal.Range, size wal.Size) error {
	var edits []wal.Edit
	decoder := wal.NewDecoder(size, stored.Start)
	_, err := io.Copy(decoder.Writer(func(record *wal.Record) error {
		oid, ok := record.CreatesTablespace()
		if !ok {
			return nil
		}
		more, err := record.WithoutLocation(size)
		edits = append(edits, more...)
		return errors.Join(err, f.Tablespace(oid))
	}), io.NewSectionReader(file, 0, stored.Len()))
	// Invalid WAL is left for the server to judge.
	if err != nil && !errors.Is(err, wal.ErrInvalid) {
		return err
	}
	for _, e := range edits {
		if _, err := file.WriteAt([]byte{e.Byte}, int64(e.LSN-stored.Start)); err != nil {
			return err
		}
	}
	return nil
}

// relocateLocalTablespaces does the same to the server's own copy of a segment, which has the path if it came
// by streaming. The server replays that copy again after a restart.
func (f Fetcher) relocateLocalTablespaces(name, path string) error {
	dir, ok := walDir(path)
	if !ok {
		return nil
	}
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	header, err := readHeader(file)
	_, start, _ := wal.ParseSegmentName(name, header.SegmentSize)
	if err != nil || start != header.Start {
		return nil //nolint:nilerr // it is a history file, or a segment that is not yet in use
	}
	return f.relocateTablespaces(file, wal.Range{Start: header.Start, End: header.Start + wal.LSN(header.SegmentSize)}, header.SegmentSize)
}
