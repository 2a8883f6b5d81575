package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	lockCheck = "object lock"

	// packsExamined is how many of a backup's packs have their locks read.
	packsExamined = 32

	// allowLocks is the fix for locks that cannot be read.
	allowLocks = "allow what the agent's policy in the manual has"
)

// checkLock says what a bucket keeps when someone with the agent's rights deletes it all.
func (e *checker) checkLock(ctx context.Context, c Copy) {
	versions := c.Store.Versioning()
	if versions == nil {
		return
	}
	rule, err := versions.LockRule(ctx)
	switch {
	case !versions.Seen() && !rule.Possible:
		e.ok(lockCheck, "%s keeps no versions, so what is deleted there is gone", c.Name)
	case err != nil:
		e.report(Warning, lockCheck, fmt.Sprintf("cannot read the lock of %s, so no backup there is locked as a whole: %v", c.Name, err), allowLocks)
	case !rule.Possible && !showsThePast(ctx, versions):
		e.ok(lockCheck, "%s keeps versions, which --as-of cannot read there, and has no lock against their deletion", c.Name)
	case !rule.Possible:
		e.ok(lockCheck, "%s keeps versions for --as-of, and has no lock against their deletion", c.Name)
	case rule.Period == 0:
		e.report(Warning, lockCheck, c.Name+" has Object Lock and no default retention, so nothing is locked", "give the bucket a default retention")
	case c.Repo == nil:
		e.ok(lockCheck, "%s %s", c.Name, describeRule(rule))
	default:
		e.checkProtection(ctx, c, rule)
	}
}

func showsThePast(ctx context.Context, versions store.Versioning) bool {
	_, err := versions.Enabled(ctx)
	return !errors.Is(err, store.ErrNoPast)
}

func describeRule(rule store.LockRule) string {
	return fmt.Sprintf("locks each version for %s in %s mode", human.Length(rule.Period), human.Printable(string(rule.Mode)))
}

// checkProtection finds the time from which every node can be recovered from locked objects alone.
func (e *checker) checkProtection(ctx context.Context, c Copy, rule store.LockRule) {
	f, err := catalog.LoadFormation(ctx, c.Repo.Formation(e.Formation))
	// checkFormation reports this error.
	if err != nil {
		e.ok(lockCheck, "%s %s", c.Name, describeRule(rule))
		return
	}
	var from time.Time
	for _, n := range f.Nodes {
		if !f.IsMember(n, f.Workers()) {
			continue
		}
		since, exposed, err := protectedSince(ctx, n)
		switch {
		case err != nil:
			e.report(Warning, lockCheck, fmt.Sprintf("cannot read the locks in %s: %v", c.Name, err), allowLocks)
			return
		case since.IsZero():
			e.report(Warning, lockCheck, fmt.Sprintf("%s %s, but no backup of node %s is locked as a whole%s", c.Name, describeRule(rule), n.Name, exposed),
				"take a backup, which locks all that it needs; backups must come more often than the lock lasts")
			return
		}
		from = clock.Later(from, since)
	}
	e.ok(lockCheck, "%s %s, and protects recoveries back to %s (%s ago)", c.Name, describeRule(rule),
		from.UTC().Add(time.Second).Format(time.RFC3339), human.Duration(max(0, c.Repo.Clock().Now().Sub(from))))
}

// protectedSince returns the end of the oldest backup such that it and all later ones are
// wholly locked. The WAL after a backup is younger, and so keeps its lock for longer. If some
// backup is not wholly locked, exposed is the end of a message that names an object of it.
func protectedSince(ctx context.Context, n *catalog.Node) (since time.Time, exposed string, err error) {
	if len(n.Chains) == 0 {
		return since, "", nil
	}
	last := n.Chains[len(n.Chains)-1]
	for _, b := range slices.Backward(last.Backups) {
		key, err := last.Branch.System.Exposed(ctx, b, packsExamined)
		if key != "" || err != nil {
			return since, fmt.Sprintf(": %s can be deleted", key), err
		}
		since = b.Finished
	}
	return since, "", nil
}
