// Package verify checks that a repository holds what its window needs.
package verify

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// Options say what to verify.
type Options struct {
	Formation repo.Formation
	// Node is the one node to verify, or empty for all.
	Node repo.NodeName
	// Deep reads every byte of the packs and the WAL.
	Deep bool
	// Jobs is how many objects are read at once. Fewer than four count as four.
	Jobs int

	// Mirrors are compared with the repository, to find objects whose loss leaves no other
	// trace.
	Mirrors []*repo.Repo

	// moments are the formation's kept moments.
	moments []repo.Kept
}

// Report is the outcome for one node.
type Report struct {
	Node    repo.NodeName `json:"node"`
	Backups int           `json:"backups"`
	Objects int           `json:"objects"`
	Read    int64         `json:"bytes_read"`
	Damage  []Damage      `json:"damage"`
	Notes   []string      `json:"notes,omitempty"`

	// Window is what can be recovered in spite of the damage.
	Window catalog.Periods `json:"window"`
}

// Damage is one damaged or missing object.
type Damage struct {
	Object string `json:"object"`
	Reason string `json:"reason"`
	// Backups are those that cannot be restored without the object.
	Backups []repo.BackupID `json:"backups,omitempty"`
	// Lost is the times that cannot be recovered, and that may have needed the object.
	Lost catalog.Periods `json:"unrecoverable"`

	// suspect is when a recovery might have needed the object.
	suspect catalog.Period
}

// Run verifies a formation. Where it may, it records what it found, so that
// status and recoveries leave the damaged objects out of account.
func Run(ctx context.Context, o Options) ([]Report, error) {
	kept, err := o.Formation.ReadKept(ctx)
	if err != nil {
		return nil, err
	}
	o.moments = kept.Moments
	f, err := catalog.LoadFormation(ctx, o.Formation)
	if err != nil {
		return nil, err
	}
	reports, err := lostNodes(ctx, o, f)
	if err != nil || o.Node != "" && len(reports) > 0 {
		return reports, err
	}
	nodes := slices.DeleteFunc(slices.Clone(f.Nodes), func(n *catalog.Node) bool { return n.Lost })
	if o.Node != "" {
		n, err := f.Node(o.Node)
		if err != nil {
			return nil, err
		}
		nodes = []*catalog.Node{n}
	}
	for _, n := range nodes {
		name := n.Name
		report, err := verifyNode(ctx, o, n)
		// An expiry that runs at the same time can delete an object that was just listed. So
		// anything missing is looked for again: real damage is still there.
		if err == nil && slices.ContainsFunc(report.Damage, func(d Damage) bool { return strings.Contains(d.Reason, "missing") }) {
			n, report, err = verifyAgain(ctx, o, n.Node)
		}
		// The spare copy of the repository's marker belongs to no node, so damage to it goes
		// into the first node's report.
		if err == nil && n.Name == nodes[0].Name {
			err = report.note(f.Repo.CheckSpare(ctx), "the next agent or backup writes it again")
			err = errors.Join(err, checkDirectory(ctx, o.Formation.Directory(), &report))
		}
		if err == nil {
			err = storeFindings(ctx, n, &report)
		}
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", name, err)
		}
		reports = append(reports, report)
	}
	return reports, nil
}

// verifyAgain reads a node afresh, and verifies it.
func verifyAgain(ctx context.Context, o Options, node repo.Node) (*catalog.Node, Report, error) {
	kept, err := o.Formation.ReadKept(ctx)
	if err != nil {
		return nil, Report{}, err
	}
	o.moments = kept.Moments
	n, err := catalog.LoadNode(ctx, node)
	if err != nil {
		return nil, Report{}, err
	}
	report, err := verifyNode(ctx, o, n)
	return n, report, err
}

// checker verifies one system.
type checker struct {
	Options
	system *catalog.System
	// known has the keys that the last verification found damaged. They are read in full
	// even without Deep.
	known []string

	mu     sync.Mutex
	report *Report
	// membershipCount is the greatest number of membership records that a journal part tells
	// of.
	membershipCount int
}

// verifyNode checks a node afresh, and replaces its systems' Findings in memory. What the
// damage has cost is the window that the node should have, less the one that is left.
func verifyNode(ctx context.Context, o Options, n *catalog.Node) (Report, error) {
	report := Report{Node: n.Name, Damage: []Damage{}}
	var expected catalog.Periods
	known := map[*catalog.System][]string{}
	for _, s := range n.Systems {
		known[s] = s.Findings.Damaged
		s.Findings = repo.Findings{Time: n.Repo.Clock().Now(), Deep: o.Deep}
	}
	if err := n.Reconsider(ctx); err != nil {
		return report, err
	}
	for _, s := range n.Systems {
		c := &checker{Options: o, system: s, known: known[s], report: &report}
		for _, check := range []func(context.Context) error{c.records, c.journal, c.memberships, c.backups, c.wal, c.kept} {
			if err := check(ctx); err != nil {
				return report, err
			}
		}
		period, err := c.expectedWindow(ctx)
		if err != nil {
			return report, err
		}
		expected = append(expected, period...)
	}
	checkKeptSystems(o, n, &report)
	for _, k := range o.moments {
		if slices.ContainsFunc(k.Nodes, func(part repo.KeptNode) bool { return part.Node == n.Name }) && len(report.Damage) > 0 {
			expected = append(expected, catalog.Period{From: k.Time, To: k.Time})
		}
	}
	if err := errors.Join(checkLease(ctx, n, &report), checkSmallRecords(ctx, n, &report)); err != nil {
		return report, err
	}
	expected = append(expected, n.Window()...)
	if err := n.Reconsider(ctx); err != nil {
		return report, err
	}
	report.Window = append(catalog.Periods{}, n.Window()...)
	lost := expected.Intersect(report.Window.Complement())
	for i, d := range report.Damage {
		report.Damage[i].Lost = append(catalog.Periods{}, lost.Intersect(catalog.Periods{d.suspect})...)
	}
	slices.SortFunc(report.Damage, func(a, b Damage) int { return strings.Compare(a.Object, b.Object) })
	if len(report.Window) == 0 && len(report.Damage) == 0 {
		report.Notes = append(report.Notes, "it has no backup yet")
	}
	return report, nil
}

// expectedWindow is what the system's newest timeline would cover if nothing were lost.
func (c *checker) expectedWindow(ctx context.Context) (catalog.Periods, error) {
	s := c.system
	branch := s.Current()
	var p catalog.Period
	for _, b := range s.Backups {
		if branch == nil || branch.History.Includes(b.EndTimeline, b.WAL.End) && !s.StandsAlone(b) {
			if p.From.IsZero() {
				p.From = b.Finished
			}
			p.To = b.Finished
		}
	}
	// Of a backup without a record, only the start is known, from its name.
	for _, key := range s.Findings.Damaged {
		name := path.Base(key)
		stamp, _, _ := strings.Cut(name, "-")
		started, err := time.Parse("20060102T150405Z", stamp)
		if err == nil && key == s.System.Backups().Record(name).Key() && (p.From.IsZero() || started.Before(p.From)) {
			p.From = started
		}
	}
	// The journal tells the end even where damage has left it without a branch.
	for _, ref := range slices.Backward(s.JournalParts) {
		part, err := s.JournalPart(ref).Need(ctx)
		if err != nil && !errors.Is(err, repo.ErrDamaged) {
			return nil, err
		}
		if mark, ok := part.LastMark(); ok {
			if mark.Time.After(p.To) {
				p.To = mark.Time
			}
			break
		}
	}
	if p.From.IsZero() || p.To.Before(p.From) {
		return nil, nil
	}
	return catalog.Periods{p}, nil
}

// noteDamage adds damage to the report and to the system's findings, and returns any other
// error. Suspect is when a recovery might need the object, and the backups are those that
// use it.
func (c *checker) noteDamage(err error, suspect catalog.Period, backups ...repo.BackupID) error {
	var d *repo.DamageError
	if !errors.As(err, &d) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	findings := &c.system.Findings
	findings.Backups = append(findings.Backups, backups...)
	if !slices.Contains(findings.Damaged, d.Key) {
		findings.Damaged = append(findings.Damaged, d.Key)
		c.report.Damage = append(c.report.Damage, Damage{Object: d.Key, Reason: d.Reason, Backups: backups, suspect: suspect})
	}
	return nil
}

// count adds to the report's totals of objects checked and bytes read.
func (c *checker) count(objects int, read int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.report.Objects += objects
	c.report.Read += read
}

// readsAll reports whether every byte of an object is to be read.
func (c *checker) readsAll(key string) bool { return c.Deep || slices.Contains(c.known, key) }

// storeFindings writes each system's findings to the repository. A read-only repository is
// not an error.
func storeFindings(ctx context.Context, n *catalog.Node, report *Report) error {
	for _, s := range n.Systems {
		s.Findings.Time = s.Findings.Time.Truncate(time.Second)
		s.Findings.Failed = len(report.Damage) > 0
		if err := s.System.Findings().Set(ctx, s.Findings); errors.Is(err, store.ErrDenied) {
			if len(report.Damage) > 0 {
				report.Notes = append(report.Notes, "the repository is read-only here, so `tidemark status` will not know of this damage")
			}
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}
