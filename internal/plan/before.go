package plan

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Position is a record of one node's log, with its time.
type Position struct {
	Node     repo.NodeName
	System   wal.SystemID
	Timeline wal.Timeline // that wrote it
	LSN      wal.LSN
	Time     time.Time
	// Untied means that the transaction may have a part on another node that Citus
	// committed in one phase, and that nothing but time can find.
	Untied bool
}

// resolveBefore adds the members that stop before a given record.
func (p *planner) resolveBefore(ctx context.Context) error {
	for i, at := range p.before() {
		n, err := p.formation.Node(at.Node)
		if err != nil {
			return err
		}
		t, doubt, err := p.toClock(ctx, n, at.Time.Add(-time.Microsecond))
		if err != nil {
			return err
		}
		if i == 0 || t.Before(p.time) {
			p.time = t
			p.doubt = doubt
		}
		p.untied = p.untied || at.Untied && p.clock != nil
		if !slices.Contains(p.candidates(), n) {
			if i == 0 {
				return fmt.Errorf("the transaction is node %s's, which is left out", at.Node)
			}
			continue
		}
		s := chainWith(n, at)
		if s == nil {
			return fmt.Errorf("node %s: %w to stop at %s", n.Name, errTooEarly, at.LSN)
		}
		m := p.addNode(n, s)
		if m.asked, err = m.stopBefore(ctx, at.LSN); err != nil {
			return err
		}
		m.asked.Time = at.Time
		if m.unprepare, err = m.commitsPrepared(ctx, at.LSN); err != nil {
			return err
		}
	}
	return nil
}

// commitsPrepared returns the transaction if the record at a position is a COMMIT
// PREPARED. The stop is there when no backup is older than the PREPARE.
func (m *nodePlanner) commitsPrepared(ctx context.Context, at wal.LSN) (xid wal.XID, err error) {
	err = m.chain.Branch.Scan(ctx, wal.Range{Start: at, End: wal.MaxLSN}, func(r *wal.Record) error {
		x, _, err := r.Xact()
		if x.Kind == wal.CommitPrepared {
			xid = x.XID
		}
		return cmp.Or(err, catalog.ErrStop)
	})
	return xid, err
}

// rollBackUndone has the transactions that the target is to be without rolled back.
// Left prepared, they would keep their locks, or be committed after all.
func (p *planner) rollBackUndone() error {
	for _, m := range p.nodes {
		at := slices.IndexFunc(m.inDoubt, func(d cut.InDoubt) bool { return d.XID == m.unprepare })
		switch {
		case m.unprepare == 0:
		case !m.settled:
			m.inDoubt = append(m.inDoubt, cut.InDoubt{XID: m.unprepare, Outcome: cut.MustRollBack})
		case at < 0: // the cut has moved the stop before the PREPARE
		case m.inDoubt[at].Outcome == cut.MustCommit:
			return fmt.Errorf("transaction %d of node %s had already been committed on another node, as %q; choose an earlier moment with --target-time",
				m.unprepare, m.node.Name, m.inDoubt[at].GID)
		default:
			p.rollBack(m.inDoubt[at].GID)
		}
	}
	return nil
}

// rollBack decides against the parts of a transaction that nothing has decided.
func (p *planner) rollBack(gid wal.GID) {
	for _, m := range p.nodes {
		for i, d := range m.inDoubt {
			if d.GID == gid && d.Outcome == cut.Undecided {
				m.inDoubt[i].Outcome = cut.MustRollBack
			}
		}
	}
}

func chainWith(n *catalog.Node, at Position) *catalog.Chain {
	for i, s := range slices.Backward(n.Chains) {
		if s.Branch.System.ID == at.System && s.Branch.History.At(at.LSN).Timeline == at.Timeline && s.Backups[0].WAL.End <= at.LSN && at.LSN < s.WAL.End {
			return &n.Chains[i]
		}
	}
	return nil
}
