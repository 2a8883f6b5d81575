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
	Node   repo.NodeName
	System wal.SystemID
	// Timeline is the one that wrote the record.
	Timeline wal.Timeline
	LSN      wal.LSN
	Time     time.Time
	// Untied means that the transaction may have a part on another node that Citus
	// committed in one phase, and that nothing but time can find.
	Untied bool
}

// resolveBefore adds the nodes that stop before a given record, and sets the target's time
// to just before the earliest of those records.
func (p *planner) resolveBefore(ctx context.Context) error {
	for i, at := range p.before() {
		n, err := p.formation.Node(at.Node)
		if err != nil {
			return err
		}
		t, uncertainty, err := p.toClock(ctx, n, at.Time.Add(-time.Microsecond))
		if err != nil {
			return err
		}
		if i == 0 || t.Before(p.time) {
			p.time = t
			p.uncertainty = uncertainty
		}
		p.untied = p.untied || at.Untied && p.clock != nil
		if !slices.Contains(p.candidates(), n) {
			if i == 0 {
				return fmt.Errorf("the transaction is node %s's, which is left out", at.Node)
			}
			continue
		}
		chain := chainWith(n, at)
		if chain == nil {
			return fmt.Errorf("node %s: %w to stop at %s", n.Name, errTooEarly, at.LSN)
		}
		np := p.addNode(n, chain)
		if np.asked, err = np.stopBefore(ctx, at.LSN); err != nil {
			return err
		}
		np.asked.Time = at.Time
		if np.undoneXID, err = np.commitsPrepared(ctx, at.LSN); err != nil {
			return err
		}
	}
	return nil
}

// commitsPrepared returns the transaction's number if the record at a position is a COMMIT
// PREPARED, and otherwise zero. The stop is at such a record when no backup is older than
// the PREPARE.
func (np *nodePlanner) commitsPrepared(ctx context.Context, at wal.LSN) (xid wal.XID, err error) {
	err = np.chain.Branch.Scan(ctx, wal.Range{Start: at, End: wal.MaxLSN}, func(r *wal.Record) error {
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
	for _, np := range p.nodes {
		at := slices.IndexFunc(np.inDoubt, func(d cut.InDoubt) bool { return d.XID == np.undoneXID })
		switch {
		case np.undoneXID == 0:
		case !np.settled:
			np.inDoubt = append(np.inDoubt, cut.InDoubt{XID: np.undoneXID, Outcome: cut.MustRollBack})
		case at < 0:
			// The cut has moved the stop before the PREPARE, so there is nothing to roll back.
		case np.inDoubt[at].Outcome == cut.MustCommit:
			return fmt.Errorf("transaction %d of node %s had already been committed on another node, as %q; choose an earlier moment with --target-time",
				np.undoneXID, np.node.Name, np.inDoubt[at].GID)
		default:
			p.rollBack(np.inDoubt[at].GID)
		}
	}
	return nil
}

// rollBack marks the undecided parts of a transaction, on every node, to be rolled back.
func (p *planner) rollBack(gid wal.GID) {
	for _, np := range p.nodes {
		for i, d := range np.inDoubt {
			if d.GID == gid && d.Outcome == cut.Undecided {
				np.inDoubt[i].Outcome = cut.MustRollBack
			}
		}
	}
}

// chainWith returns the node's newest chain that has a position after the end of its first
// backup, or nil.
func chainWith(n *catalog.Node, at Position) *catalog.Chain {
	for i, chain := range slices.Backward(n.Chains) {
		if chain.Branch.System.ID == at.System && chain.Branch.History.At(at.LSN).Timeline == at.Timeline && chain.Backups[0].WAL.End <= at.LSN && at.LSN < chain.WAL.End {
			return &n.Chains[i]
		}
	}
	return nil
}
