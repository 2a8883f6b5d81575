package plan

import (
	"context"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file keeps a Citus node's sequences ahead of the rows on the other nodes.
// A node that stops earlier than another has handed out values that it does not
// know of, and that the other has stored. Its own WAL after the stop tells which.

// Sequence is the range of values that a sequence reached after its node's stop.
type Sequence struct {
	wal.Relation
	Low  int64 `json:"low"`
	High int64 `json:"high"`
}

// findSequences reads each node's WAL from its stop to the last stop of the others.
func (p *planner) findSequences(ctx context.Context) error {
	if p.formation.Clock == nil || p.clock == nil || p.request.lasting || len(p.nodes) < 2 {
		return nil
	}
	return p.each(ctx, func(ctx context.Context, np *nodePlanner) error {
		var last time.Time
		for _, other := range p.nodes {
			if other != np {
				last = clock.Later(last, other.stop.Time.Add(-p.skews[other.node.Name].Min))
			}
		}
		return np.readSequences(ctx, last.Add(p.skews[np.node.Name].Max))
	})
}

// readSequences gathers the values that the node's sequences reserved from its stop until a
// time on its clock. It sets endsEarly if the archive ends before that time.
func (np *nodePlanner) readSequences(ctx context.Context, until time.Time) error {
	index := np.index(np.backup)
	places := map[wal.Relation]int{}
	passed := false
	take := func(r *wal.Record) error {
		if x, ok, _ := r.Xact(); ok && x.Time.After(until) {
			passed = true
			return catalog.ErrStop
		}
		relation, value, ok := r.SequenceValue()
		if at, seen := places[relation]; ok && seen {
			s := &np.sequences[at]
			s.Low = min(s.Low, value)
			s.High = max(s.High, value)
		} else if ok {
			places[relation] = len(np.sequences)
			np.sequences = append(np.sequences, Sequence{relation, value, value})
		}
		return nil
	}
	for span, err := range index.Spans(ctx) {
		if err != nil {
			return err
		}
		if span.End <= np.stop.LSN {
			continue
		}
		if slices.ContainsFunc(index.Marks, func(mark repo.Mark) bool { return mark.LSN <= span.Start && mark.Time.After(until) }) {
			return nil
		}
		if err := np.chain.Branch.Scan(ctx, wal.Range{Start: max(span.Start, np.stop.LSN), End: span.End}, take); err != nil || passed {
			return err
		}
	}
	np.endsEarly = np.chain.Mark.Flushed.Before(until)
	return nil
}
