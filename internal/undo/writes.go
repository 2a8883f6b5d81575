package undo

import (
	"bufio"
	"context"
	"errors"
	"os"
	"slices"
	"strconv"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file reads from the WAL which rows a part wrote.

// writes is what a part's records say.
type writes struct {
	// database is zero if the part wrote in none.
	database wal.OID
	// files has the number of rows that it wrote in each file.
	files map[wal.OID]*tally
	// links is the path of a file for COPY. It has a line for each row that was deleted or
	// updated: the number of its file, its place, and the place of its next version.
	links string
}

// tally counts the rows that were written in one file.
type tally struct {
	inserted, updated, deleted int64
	// moves is set if an update moved rows out to another partition. They count as deleted, and as inserted there.
	moves bool
}

// findStart returns a position before which a part wrote nothing. It looks back twice as far
// each time, so it reads at most twice the WAL that the transaction spans.
func (p *part) findStart(ctx context.Context) (wal.LSN, error) {
	branch := p.chain.Branch
	unit := branch.System.Info.Unit()
	oldest := p.chain.Backups[0].WAL.Start
	end := p.commits[0].lsn
	for back := wal.LSN(1); end > oldest; back *= 2 {
		from := max(oldest, (end - min(end, back)).Floor(unit))
		var start wal.LSN
		// The range runs on a little, for the record that lies across its end.
		err := branch.Scan(ctx, wal.Range{Start: from, End: min(end+wal.PageSize, p.commits[0].lsn)}, func(r *wal.Record) error {
			if !slices.ContainsFunc(p.commits, func(c commit) bool { return !r.ComesBefore(c.XID) }) {
				start = r.LSN
			}
			return nil
		})
		if start != 0 || err != nil {
			return start, err
		}
		back = max(back, wal.LSN(unit)/2)
		end = from
	}
	return 0, errors.New("the transaction began before the oldest backup, so the archive does not have all that it did; use `tidemark pitr --before-xid`")
}

// readWrites fills in a part's writes, with the links in a new file at a path.
func (p *part) readWrites(ctx context.Context, path string) (err error) {
	start, err := p.findStart(ctx)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	links := bufio.NewWriterSize(file, 64<<10)
	defer func() { err = errors.Join(err, links.Flush(), file.Close()) }()
	p.writes = writes{files: map[wal.OID]*tally{}, links: path}
	ours := map[wal.XID]bool{}
	for _, xid := range p.xids() {
		ours[xid] = true
	}
	return p.chain.Branch.Scan(ctx, wal.Range{Start: start, End: p.commits[0].lsn}, func(r *wal.Record) error {
		if !ours[r.XID] {
			return nil
		}
		return p.add(r, links)
	})
}

// add takes one of the part's records.
func (w *writes) add(r *wal.Record, links *bufio.Writer) error {
	relation, ok := r.Touches()
	if !ok || relation.Database == 0 {
		return nil
	}
	rows, err := r.Inserts()
	if err != nil {
		return err
	}
	row, ok, err := r.RowChange()
	if err != nil || !ok && len(rows) == 0 {
		return err
	}
	w.database = relation.Database
	if w.files[relation.File] == nil {
		w.files[relation.File] = &tally{}
	}
	switch t := w.files[relation.File]; {
	case !ok:
		t.inserted += int64(len(rows))
		return nil
	case row.Old.Item == 0:
		t.inserted++
		return nil
	case row.Retracts:
		t.inserted--
		return nil
	case row.New.Item == 0:
		t.deleted++
		t.moves = t.moves || row.Moves
	default:
		t.updated++
	}
	line := strconv.AppendUint(links.AvailableBuffer(), uint64(relation.File), 10)
	_, err = links.Write(append(appendTID(appendTID(line, row.Old), row.New), '\n'))
	return err
}

// appendTID appends a column for COPY, which is null for the zero TID.
func appendTID(line []byte, tid wal.TID) []byte {
	if tid.Item == 0 {
		return append(line, "\t\\N"...)
	}
	line = strconv.AppendUint(append(line, "\t("...), uint64(tid.Block), 10)
	return append(strconv.AppendUint(append(line, ','), uint64(tid.Item), 10), ')')
}
