package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file chooses the backup that a node's replay starts from.

// namedBackup is a backup that the request names, with the system that it is of.
type namedBackup struct {
	repo.Backup
	system *catalog.System
}

// findNamed looks up the backups that the request names, one for a node at most.
func (p *planner) findNamed() error {
	p.named = map[repo.NodeName]namedBackup{}
	for _, id := range p.request.Backups {
		n, b, ok := findBackup(p.formation, id)
		if !ok {
			return NoBackup(p.formation, id)
		}
		if other, twice := p.named[n.Name]; twice && other.ID != id {
			return fmt.Errorf("--backup: %s and %s are both of node %s; name one backup for a node", other.ID, id, n.Name)
		}
		p.named[n.Name] = b
	}
	return nil
}

// NoBackup is the error for a backup that a formation does not have.
func NoBackup(f *catalog.Formation, id repo.BackupID) error {
	return fmt.Errorf("formation %s has no backup %q; `tidemark backups` lists them", f.Name, id)
}

// findBackup looks for a backup among all the formation's nodes and systems.
func findBackup(f *catalog.Formation, id repo.BackupID) (*catalog.Node, namedBackup, bool) {
	for _, n := range f.Nodes {
		for _, s := range n.Systems {
			if b, ok := s.Backup(id); ok {
				return n, namedBackup{b, s}, true
			}
		}
	}
	return nil, namedBackup{}, false
}

// ErrLeftOut means that a named backup is of a node which did not belong to the formation at the target.
var ErrLeftOut = errors.New("is not part of this recovery")

// checkNamedUsed refuses a named backup whose node is not recovered.
func (p *planner) checkNamedUsed() error {
	for name, b := range p.named {
		if !slices.ContainsFunc(p.nodes, func(np *nodePlanner) bool { return np.node.Name == name }) {
			return fmt.Errorf("--backup: %s is of node %s, which %w", b.ID, name, ErrLeftOut)
		}
	}
	return nil
}

// unreachableError means that the backup which was named does not lead to the target.
type unreachableError struct {
	backup namedBackup
	node   *catalog.Node
}

func (e *unreachableError) Unwrap() error { return errTooEarly }

func (e *unreachableError) Error() string {
	b := e.backup
	for _, chain := range slices.Backward(e.node.Chains) {
		if slices.Contains(chain.Backups, b.Backup) {
			return fmt.Sprintf("backup %s does not lead to the target; it recovers from %s to %s on timeline %d, so choose such a time, or another backup",
				b.ID, Stamp(b.Finished), Stamp(chain.To), chain.Branch.Timeline())
		}
	}
	return fmt.Sprintf("backup %s cannot be used: it is damaged, or its WAL is not all stored; run `tidemark verify`, or choose another backup", b.ID)
}

// newest returns the newest of the chain's backups that passes a test.
func (np *nodePlanner) newest(test func(repo.Backup) bool) (repo.Backup, bool) {
	for _, b := range slices.Backward(np.chain.Backups) {
		if test(b) {
			return b, true
		}
	}
	return repo.Backup{}, false
}

// chooseBackup returns the backup that the request names, or else the newest that ends by a
// position. It prefers a sound one, because replay from an earlier backup makes good a
// page that is corrupt or stale in a later one. It passes over a backup whose source
// info is damaged, if there is another.
func (np *nodePlanner) chooseBackup(ctx context.Context, by wal.LSN) (repo.Backup, error) {
	if b := np.named; b.ID != "" {
		if b.WAL.End > by || !slices.Contains(np.chain.Backups, b.Backup) {
			return b.Backup, &unreachableError{b, np.node}
		}
		return b.Backup, nil
	}
	for {
		usable := func(b repo.Backup) bool { return b.WAL.End <= by && !slices.Contains(np.avoid, b.ID) }
		b, ok := np.newest(func(b repo.Backup) bool { return usable(b) && np.chain.Branch.System.IsSound(b) })
		if !ok {
			b, ok = np.newest(usable)
		}
		if !ok {
			return b, fmt.Errorf("%w to stop at %s", errTooEarly, by)
		}
		_, err := np.sourceInfoOf(ctx, b)
		_, hasOther := np.newest(func(o repo.Backup) bool { return usable(o) && o.ID != b.ID })
		if !hasOther || !errors.Is(err, repo.ErrDamaged) {
			return b, err
		}
		np.avoid = append(slices.Clone(np.avoid), b.ID)
		np.notes = append(np.notes, fmt.Sprintf("using an earlier backup, because %v", err))
	}
}
