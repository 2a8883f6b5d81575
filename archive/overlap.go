package archive

import (
	"context"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// overlap is the WAL that the archive already has from a stream's start on, which the stream must
// match. Only a hash of it is kept, since it can be a whole unit.
type overlap struct {
	// end is where the overlap ends. It is zero if there is none, or once it has matched.
	end wal.LSN
	// from is where the comparison begins, because a restore may have edited bytes before its
	// timeline began.
	from wal.LSN

	archived xxh3.Uint128
	streamed *xxh3.Hasher
}

// readOverlap hashes a stored range, as far as it lies after from.
func readOverlap(ctx context.Context, branch *catalog.Branch, stored wal.Range, from wal.LSN) (overlap, error) {
	o := overlap{end: stored.End, from: from, streamed: xxh3.New()}
	archived := xxh3.New()
	err := branch.Copy(ctx, stored, func(at wal.LSN, data []byte) error {
		_, err := archived.Write(o.clip(at, data))
		return err
	})
	if err != nil {
		return overlap{}, err
	}
	o.archived = archived.Sum128()
	return o, nil
}

// clip returns what is compared of the bytes that begin at a position.
func (o *overlap) clip(at wal.LSN, p []byte) []byte {
	compared := wal.Range{Start: at, End: at + wal.LSN(len(p))}.Clip(wal.Range{Start: o.from, End: o.end})
	if compared.Len() == 0 {
		return nil
	}
	return p[compared.Start-at : compared.End-at]
}

// isPending reports whether the server has yet to prove that it is the one that was archived.
func (o *overlap) isPending() bool { return o.end != 0 }

// compare takes the stream's next bytes, and fails if they complete an overlap that differs.
func (o *overlap) compare(at wal.LSN, p []byte) error {
	if !o.isPending() {
		return nil
	}
	_, _ = o.streamed.Write(o.clip(at, p))
	if at+wal.LSN(len(p)) < o.end {
		return nil
	}
	if o.streamed.Sum128() != o.archived {
		return fmt.Errorf("%w in the segment before %s", repo.ErrDiverged, o.end)
	}
	*o = overlap{}
	return nil
}
