package undo

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the commits that make up a transaction. With Citus they are on several
// nodes, and a node has one for each connection that wrote there.

const (
	// partsReach is how far in time from one commit the others are looked for.
	partsReach = 2 * time.Minute
	// decisionsReach is how much WAL before its commit may hold a transaction's decisions.
	decisionsReach = 4 << 20
)

// commit is the end of one transaction of one node.
type commit struct {
	lsn wal.LSN
	wal.Xact
	wal.Ending
}

// part is what a transaction did on one node.
type part struct {
	node  *catalog.Node
	chain *catalog.Chain
	// commits are in the order of the log.
	commits []commit
	writes
}

// xids returns the numbers of the part's transactions and subtransactions.
func (p *part) xids() (xids []wal.XID) {
	for _, c := range p.commits {
		xids = append(append(xids, c.XID), c.Subs...)
	}
	return xids
}

// changesCatalogs reports whether the part may have made, altered or dropped something.
func (p *part) changesCatalogs() bool {
	return slices.ContainsFunc(p.commits, func(c commit) bool { return c.Invalidates || c.Unlinks })
}

// position returns a place in the part's log, at the time of its first commit.
func (p *part) position(lsn wal.LSN) plan.Position {
	branch := p.chain.Branch
	return plan.Position{Node: p.node.Name, System: branch.System.ID, Timeline: branch.History.At(lsn).Timeline, LSN: lsn, Time: p.commits[0].Time}
}

func commitsOf(parts []*part) (ids []commitID) {
	for _, p := range parts {
		for _, c := range p.commits {
			ids = append(ids, commitID{p.node.Name, p.chain.Branch.History.At(c.lsn).Timeline, c.lsn})
		}
	}
	return ids
}

// readCommit decodes a record. ok is false unless it is a commit.
func readCommit(r *wal.Record) (c commit, ok bool, err error) {
	x, ok, err := r.Xact()
	if !ok || !x.Commits() {
		return c, false, err
	}
	ending, err := r.Ending()
	return commit{r.LSN, x, ending}, err == nil, err
}

// currentChain returns the newest chain in a node's own past that passes a test, or nil.
func currentChain(n *catalog.Node, test func(*catalog.Chain) bool) *catalog.Chain {
	for i := range slices.Backward(n.Chains) {
		if chain := &n.Chains[i]; chain.Branch == n.Current() && test(chain) {
			return chain
		}
	}
	return nil
}

// partAt returns the part whose one commit is at a position.
func (u *undo) partAt(ctx context.Context, at commitID) (*part, error) {
	n, err := u.formation.Node(at.node)
	if err != nil {
		return nil, err
	}
	p := &part{node: n, chain: currentChain(n, func(c *catalog.Chain) bool { return c.WAL.Contains(at.lsn) })}
	if p.chain == nil {
		return nil, fmt.Errorf("node %s has no backup from before %s", n.Name, at.lsn)
	}
	err = p.chain.Branch.Scan(ctx, wal.Range{Start: at.lsn, End: wal.MaxLSN}, func(r *wal.Record) error {
		c, ok, err := readCommit(r)
		if ok {
			p.commits = []commit{c}
		}
		return cmp.Or(err, catalog.ErrStop)
	})
	if err == nil && p.commits == nil {
		err = fmt.Errorf("node %s has no commit at %s", n.Name, at.lsn)
	}
	return p, err
}

// findParts returns the parts of the transaction of some events.
func (u *undo) findParts(ctx context.Context, events []drops.Event) ([]*part, error) {
	first, err := u.partAt(ctx, commitOf(events[0]))
	if err != nil {
		return nil, err
	}
	if len(first.chain.Branch.System.Memberships) == 0 {
		return []*part{first}, nil
	}
	_, gid := drops.Origin(events[0])
	if gid == "" {
		if gid, err = first.decision(ctx); err != nil {
			return nil, err
		}
	}
	if gid.IsCitus() {
		return u.gatherParts(ctx, gid.Transaction(), events[0].Time)
	}

	// Citus commits in one phase if only one other node takes part. The search for drops
	// finds that part by the shards that it lost.
	parts := []*part{first}
	for _, at := range drops.Before(events) {
		if at.Node != first.node.Name {
			other, err := u.partAt(ctx, commitID{at.Node, at.Timeline, at.LSN})
			if err != nil {
				return nil, err
			}
			parts = append(parts, other)
		}
	}
	if len(parts) == 1 && u.formation.Clock != nil {
		u.result.notef("Citus committed this in one phase, which leaves no trace of a part on another node; if the transaction changed rows on two, undo the other by its own name or number")
	}
	return parts, nil
}

// decision returns the name of a prepared part that the part's commit decided on, if any.
func (p *part) decision(ctx context.Context) (gid wal.GID, err error) {
	c := p.commits[0]
	from := max(p.chain.Backups[0].WAL.Start, c.lsn-min(c.lsn, decisionsReach))
	err = p.chain.Branch.Scan(ctx, wal.Range{Start: from, End: c.lsn}, func(r *wal.Record) error {
		if r.XID != c.XID {
			return nil
		}
		d, ok, err := r.CommitDecision()
		if ok {
			gid = d.GID
		}
		return err
	})
	return gid, err
}

// gathering is a search for the commits of one Citus transaction.
type gathering struct {
	transaction string
	// decided has the parts that the transaction's own node lists, and committed those that were found.
	decided, committed map[wal.GID]bool
}

// gatherParts finds a Citus transaction on every node. The node that began it lists all the
// others, so none can be missed.
func (u *undo) gatherParts(ctx context.Context, transaction string, at time.Time) ([]*part, error) {
	g := gathering{transaction, map[wal.GID]bool{}, map[wal.GID]bool{}}
	var parts []*part
	for _, n := range u.formation.Nodes {
		skew, err := u.formation.ToClock(ctx, n, at)
		if err != nil {
			return nil, err
		}
		own := at.Add(-skew.Estimate)
		p := &part{node: n, chain: currentChain(n, func(c *catalog.Chain) bool { return !c.From.After(own.Add(skew.Uncertainty())) })}
		if p.chain == nil {
			continue
		}
		if err := g.search(ctx, p, own); err != nil {
			return nil, fmt.Errorf("node %s: %w", n.Name, err)
		}
		if len(p.commits) > 0 {
			parts = append(parts, p)
		}
	}
	if len(g.decided) == 0 || !maps.Equal(g.decided, g.committed) {
		return nil, fmt.Errorf("the archive does not have the commit of every part of Citus's transaction %s; see `tidemark status` for a node that is behind, and pg_prepared_xacts on the workers", transaction)
	}
	return parts, nil
}

// search adds a node's commits to its part. at is on the node's clock.
func (g gathering) search(ctx context.Context, p *part, at time.Time) error {
	// open has the name of each prepared part that has not ended. The deciding transaction has none.
	open := map[wal.XID]wal.GID{}
	visit := func(r *wal.Record) error {
		if d, ok, _ := r.CommitDecision(); ok && d.GID.Transaction() == g.transaction {
			g.decided[d.GID] = true
			open[d.XID] = ""
		}
		if x, _, _ := r.Xact(); x.Kind == wal.Prepare && x.GID.Transaction() == g.transaction {
			open[x.XID] = x.GID
		}
		c, ok, err := readCommit(r)
		if gid, ours := open[c.XID]; ok && ours {
			p.commits = append(p.commits, c)
			delete(open, c.XID)
			if gid != "" {
				g.committed[gid] = true
			}
		}
		return err
	}
	from := p.chain.Backups[0]
	for _, b := range p.chain.Backups {
		if b.Finished.Before(at.Add(-partsReach)) {
			from = b
		}
	}
	// run is the WAL that is yet to be read. An object is fetched whole, so what shares one is read together.
	var run wal.Range
	read := func() error {
		defer func() { run = wal.Range{} }()
		if run.Len() == 0 {
			return nil
		}
		return p.chain.Branch.Scan(ctx, run, visit)
	}
	for span, err := range p.chain.Branch.Index(from.WAL.Start).Spans(ctx) {
		if err == nil && span.End > run.End.Ceil(p.chain.Branch.System.Info.Unit()) {
			err = read()
		}
		early := !span.Latest.IsZero() && span.Latest.Before(at.Add(-partsReach))
		late := span.Earliest.After(at.Add(partsReach))
		switch {
		case err != nil:
			return err
		case run.Len() > 0:
			run.End = span.End
		case len(open) > 0 || span.TwoPhase && !early && !late:
			run = span.Range
		case late:
			return nil
		}
	}
	return read()
}
