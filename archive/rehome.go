package archive

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// rehome keeps a standby's new tablespaces in its own directory, as a recovery
// does. The path in the WAL is the primary's.
func (f Fetcher) rehome(file *os.File, stored wal.Range, size wal.Size) error {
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
	if err != nil && !errors.Is(err, wal.ErrInvalid) { // which is for the server to judge
		return err
	}
	for _, e := range edits {
		if _, err := file.WriteAt([]byte{e.Byte}, int64(e.LSN-stored.Start)); err != nil {
			return err
		}
	}
	return nil
}

// rehomeLocal does the same to the server's own copy of a segment, which has the
// path if it came by streaming. The server replays that copy again after a restart.
func (f Fetcher) rehomeLocal(name, path string) error {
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
	if _, start, _ := wal.ParseSegmentName(name, header.SegmentSize); err != nil || start != header.Start {
		return nil //nolint:nilerr // it is a history file, or a segment that is not yet in use
	}
	return f.rehome(file, wal.Range{Start: header.Start, End: header.Start + wal.LSN(header.SegmentSize)}, header.SegmentSize)
}
