package drill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
)

// This file recovers one moment twice, from two backups, and compares the rows.
// That finds a bad backup whatever made it bad.

// errOneBackup means that there is nothing to compare, which says nothing of the backup.
var errOneBackup = errors.New("a cross-check needs two backups of each node with unbroken WAL between them")

// stillSettings keep a copy from changing by itself while it is read.
var stillSettings = map[string]string{"autovacuum": "off", "max_worker_processes": "0"}

// crossCheck makes the two copies one after the other, compares them, and fills in the result.
func (o Options) crossCheck(ctx context.Context, f repo.Formation, d *repo.Drill) error {
	newest, earlier, err := o.planTwice(ctx, f)
	if err != nil {
		return err
	}
	d.Target = newest.TargetTime
	for i, n := range newest.Nodes {
		d.CrossCheck = append(d.CrossCheck, repo.Comparison{Node: n.Name, Newest: n.Backup, Earlier: earlier.Nodes[i].Backup})
	}
	first, err := o.readCopy(ctx, d, newest)
	if err != nil {
		return err
	}
	second, err := o.readCopy(ctx, d, earlier)
	if err != nil {
		return err
	}

	var failures []error
	for i := range d.CrossCheck {
		c := &d.CrossCheck[i]
		c.Tables, c.Differences = compare(first[i], second[i])
		c.Differing = len(c.Differences)
		if c.Differing > 0 {
			failures = append(failures, fmt.Errorf("backups %s and %s of node %s give different rows, in %s", c.Newest, c.Earlier, c.Node, c.Summary()))
		}
	}
	failures = append(failures, firstFailure(d.Checks))
	if errors.Join(failures...) == nil {
		return nil
	}
	return fmt.Errorf("%w; take `tidemark backup --full` now, and compare the two with the source by `tidemark fork --to now --backup ID`", errors.Join(failures...))
}

// planTwice plans one moment from the backups that a recovery would use, and from
// those before them.
func (o Options) planTwice(ctx context.Context, formation repo.Formation) (newest, earlier *plan.Plan, err error) {
	at := o.At
	if at.IsZero() {
		// Without the newest WAL, a cut at the window's end could fall before the newest backup.
		shipnow.Flush(ctx, formation, time.Minute)
	}
	f, err := catalog.LoadFormation(ctx, formation)
	if err != nil {
		return nil, nil, err
	}
	if at.IsZero() {
		window, err := lastWindow(ctx, f, o.scope())
		if err != nil {
			return nil, nil, err
		}
		at = window.To
	}
	request := plan.Request{Target: plan.Present{Time: at}, Scope: o.scope()}
	if newest, err = plan.Make(ctx, f, request); err != nil {
		return nil, nil, err
	}
	for _, n := range newest.Nodes {
		request.Avoid = append(request.Avoid, n.Backup)
	}
	earlier, err = plan.Make(ctx, f, request)
	switch {
	case plan.IsOutside(err):
		return nil, nil, fmt.Errorf("%w, and only one backup leads to %s (%w); take another with `tidemark backup`, and run this again", errOneBackup, plan.Stamp(at), err)
	case err != nil:
		return nil, nil, err
	case !slices.EqualFunc(newest.Nodes, earlier.Nodes, func(a, b plan.Node) bool { return a.Name == b.Name }):
		return nil, nil, fmt.Errorf("the formation's nodes were changing at %s; choose another --target-time", plan.Stamp(at))
	}
	return newest, earlier, nil
}

// readCopy carries a plan out, reads every node's tables, checks the copy and removes it.
func (o Options) readCopy(ctx context.Context, d *repo.Drill, p *plan.Plan) (nodes []contents, err error) {
	options := o.Recovery
	options.Target = plan.Saved{Plan: p}
	options.Settings = map[repo.NodeName]map[string]string{}
	maps.Copy(options.Settings, o.Recovery.Settings)
	options.Settings[""] = maps.Clone(stillSettings)
	maps.Copy(options.Settings[""], o.Recovery.Settings[""])
	err = o.withCopy(ctx, d, options, func(result *recovery.Result) error {
		for i, n := range result.Nodes {
			c, err := readContents(ctx, n, p.Nodes[i].Revive)
			if err != nil {
				return fmt.Errorf("node %s: read the copy from backup %s: %w", n.Name, p.Nodes[i].Backup, err)
			}
			nodes = append(nodes, c)
		}
		// The checks change the copy, so they come after it has been read.
		for _, c := range o.check(ctx, result) {
			c.Backup = p.Nodes[slices.IndexFunc(p.Nodes, func(n plan.Node) bool { return n.Name == c.Node })].Backup
			d.Checks = append(d.Checks, c)
		}
		return nil
	})
	return nodes, err
}

// compare returns how many tables two copies of a node have, and where they disagree.
// What cannot be read counts as a difference, even if it is so in both.
func compare(newest, earlier contents) (tables int, differences []repo.Difference) {
	subjects := slices.Concat(slices.Collect(maps.Keys(newest)), slices.Collect(maps.Keys(earlier)))
	slices.SortFunc(subjects, func(a, b subject) int {
		return cmp.Or(strings.Compare(a.database, b.database), strings.Compare(a.table, b.table))
	})
	for _, s := range slices.Compact(subjects) {
		whole := subject{database: s.database}
		a := newest[whole]
		b := earlier[whole]
		// A database that was revived in one copy may rightly be invalid in the other.
		if a.revived || b.revived {
			if a.absent() || b.absent() {
				continue
			}
		}
		if s != whole {
			if a.absent() || b.absent() || a.failure != "" || b.failure != "" {
				// The database's own entry reports this, so its tables do not.
				continue
			}
			tables++
			a = newest[s]
			b = earlier[s]
		}
		if a.rows != b.rows || a.failure != "" || b.failure != "" {
			differences = append(differences, repo.Difference{Database: s.database, Table: s.table, Newest: a.String(), Earlier: b.String()})
		}
	}
	return tables, differences
}
