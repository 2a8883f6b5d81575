package basebackup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// stalledWALLimit is how long a finished copy waits for an archive that stands still.
const stalledWALLimit = 5 * time.Minute

// awaitCoverage asks the agent to ship, and returns once the node is covered beyond the backup's end.
func (j *job) awaitCoverage(ctx context.Context, end wal.LSN) (catalog.Head, error) {
	request, err := shipnow.NewRequest(ctx, j.Node.Formation)
	if err != nil {
		return catalog.Head{}, err
	}
	var stored wal.LSN
	moved := time.Now()
	request.Enough = func(head catalog.Head) bool {
		return head.System == j.system.ID && quietSince(head.Journal, end)
	}
	return request.Await(ctx, j.Node.Name, func(head catalog.Head, _ time.Duration) error {
		if head.Journal.Stored != stored && stored < end {
			// Only progress up to the backup's end counts, since from there on nothing but a mark is lacking.
			stored = head.Journal.Stored
			moved = time.Now()
		}
		if time.Since(moved) > stalledWALLimit {
			return errors.New("the node's coverage is not advancing; see `tidemark status` and the agent's log")
		}
		return nil
	})
}

// awaitWAL returns when the backup's WAL is stored and the node is covered beyond it. The branch that it
// returns reaches back to where pages may be unwritten.
func (j *job) awaitWAL(ctx context.Context) (*catalog.Branch, error) {
	head, err := j.covered()
	if err != nil {
		return nil, fmt.Errorf("finish the backup: %w", err)
	}
	if head.System != j.system.ID {
		return nil, fmt.Errorf("node %s is being archived from another server than this one; check --source and --node", j.Node.Name)
	}
	mark, _ := head.Journal.LastMark()
	branch, err := j.loadBranch(ctx, head, max(j.record.WAL.End, mark.LSN))
	if err != nil {
		return nil, err
	}
	reach := branch.Reach(j.record.WAL.Start.Floor(j.info.SegmentSize))
	switch {
	case j.record.EndTimeline > head.Ref.Timeline:
		return nil, fmt.Errorf("the server at %s is on timeline %d, and node %s is being archived from one on timeline %d; if this server is a promoted clone, protect it under another --formation",
			j.conn.Host, j.record.EndTimeline, j.Node.Name, head.Ref.Timeline)
	case !branch.History.Includes(j.record.EndTimeline, j.record.WAL.End):
		return nil, errors.New("a failover abandoned the timeline that the backup was on; take another")
	case mark.LSN < j.record.WAL.End:
		return nil, j.explainClone(fmt.Errorf("%w (it ends at %s, and the backup at %s)", repo.ErrDiverged, mark.LSN, j.record.WAL.End))
	case reach < j.record.WAL.End:
		return nil, fmt.Errorf("the archive lacks WAL that the backup needs, at %s; take another", reach)
	}
	j.record.Finished = mark.Time
	j.record.Covered = mark.LSN
	j.imagesListed = head.Journal.TracksImages
	return branch, nil
}

// loadBranch lists the stored WAL that the proof of the backup reads, up to end. That begins before the
// backup's own WAL, where unwritten pages or the first sample may lie.
func (j *job) loadBranch(ctx context.Context, head catalog.Head, end wal.LSN) (*catalog.Branch, error) {
	history, err := j.system.History(ctx, head.Ref.Timeline)
	if err != nil {
		return nil, err
	}
	parts := head.Parts
	start := j.record.WAL.Start
	if len(parts) > 0 && !j.conn.Standby {
		start = min(start, max(j.writtenBefore, parts[0].Start))
	}
	if before := j.evidence.before.Range(); before.Len() > 0 {
		start = min(start, before.Start)
	}
	branch, err := catalog.Near(ctx, j.system, j.info, history, wal.Range{Start: start.Floor(j.info.SegmentSize), End: end})
	if err != nil {
		return nil, err
	}
	branch.UseHead(head)
	return branch, nil
}

// quietSince reports whether a journal part's last mark is past a position, and later than every transaction
// before it. On a quiet node such a mark comes well before the answer to a request, which must wait out
// asynchronous commits.
func quietSince(part repo.JournalPart, end wal.LSN) bool {
	mark, ok := part.LastMark()
	if !ok || mark.LSN < end || part.Marks[0].Flushed.After(mark.Time) || len(part.Spans) == 0 || part.Spans[len(part.Spans)-1].End < end {
		return false
	}
	return !slices.ContainsFunc(part.Spans, func(s wal.Span) bool { return s.Latest.After(mark.Time) })
}
