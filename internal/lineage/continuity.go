package lineage

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ResetError means that pg_resetwal began the server's log afresh, right where
// the archive ends. It is the same server, but no replay can cross that point.
type ResetError struct{ At wal.LSN }

func (e *ResetError) Error() string { return fmt.Sprintf("the server's WAL was reset at %s", e.At) }

// Continues checks that the log goes on from the archived record before a
// position, which is the start of a unit. If it follows some other record, the
// error is repo.ErrDiverged. An archive that cannot be read there proves nothing.
func (l Log) Continues(ctx context.Context, branch *catalog.Branch, at wal.LSN) error {
	decoder, err := decodeUpTo(ctx, branch, at)
	if decoder == nil || err != nil {
		return err
	}
	rest := wal.Range{Start: at, End: wal.MaxLSN}
	err = l.feed(ctx, decoder, rest, func(*wal.Record) error { return catalog.ErrStop })
	if !errors.Is(err, wal.ErrInvalid) {
		return err
	}
	// The server's log does not follow the archive's. If its first record links back to
	// nothing, it was reset.
	verdict := fmt.Errorf("%w before %s, which the server's does not continue", repo.ErrDiverged, at)
	err = l.Scan(ctx, rest, func(first *wal.Record) error {
		if first.Prev == 0 {
			verdict = &ResetError{first.LSN}
		}
		return catalog.ErrStop
	})
	if err != nil {
		return err
	}
	return verdict
}

// decodeUpTo returns a decoder that has read the archive's last record before a
// position, or nil if there is none to read.
func decodeUpTo(ctx context.Context, branch *catalog.Branch, at wal.LSN) (*wal.Decoder, error) {
	info := branch.System.Info
	if at == 0 {
		return nil, nil
	}
	// The last unit of a large segment can be all padding.
	for _, from := range []wal.LSN{(at - 1).Floor(info.Unit()), (at - 1).Floor(info.SegmentSize)} {
		if branch.Reach(from) < at {
			return nil, nil
		}
		decoder := wal.NewDecoder(info.SegmentSize, from)
		found := false
		err := branch.Copy(ctx, wal.Range{Start: from, End: at}, func(_ wal.LSN, data []byte) error {
			return decoder.Feed(data, func(*wal.Record) error {
				found = true
				return nil
			})
		})
		switch {
		case errors.Is(err, repo.ErrDamaged), errors.Is(err, wal.ErrInvalid):
			return nil, nil
		case err != nil:
			return nil, err
		case found:
			return decoder, nil
		}
	}
	return nil, nil
}
