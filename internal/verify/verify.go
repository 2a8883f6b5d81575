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
	Node      repo.NodeName // empty for all
	Deep      bool          // read every byte
	Jobs      int

	// Mirrors bear witness to objects whose loss leaves no other trace.
	Mirrors []*repo.Repo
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
	Object  string          `json:"object"`
	Reason  string          `json:"reason"`
	Backups []repo.BackupID `json:"backups,omitempty"` // that cannot be restored
	Lost    catalog.Periods `json:"unrecoverable"`

	// suspect is when a recovery might have needed the object.
	suspect catalog.Period
}

// Run verifies a formation. Where it may, it records what it found, so that
// status and recoveries leave the damaged objects out of account.
func Run(ctx context.Context, o Options) ([]Report, error) {
	f, err := catalog.LoadFormation(ctx, o.Formation)
	if err != nil {
		return nil, err
	}
	reports, err := lostNodes(ctx, o)
	if err != nil || o.Node != "" && len(reports) > 0 {
		return reports, err
	}
	nodes := f.Nodes
	if o.Node != "" {
		n, err := f.Node(o.Node)
		if err != nil {
			return nil, err
		}
		nodes = []*catalog.Node{n}
	}
	for _, n := range nodes {
		report, err := verifyNode(ctx, o, n)
		// Expiry beside this can pull an object away. Real damage is still
		// there at a second look.
		if err == nil && slices.ContainsFunc(report.Damage, func(d Damage) bool { return strings.Contains(d.Reason, "missing") }) {
			if n, err = catalog.LoadNode(ctx, n.Node); err == nil {
				report, err = verifyNode(ctx, o, n)
			}
		}
		if err == nil && n.Name == nodes[0].Name { // it is no node's, so the first tells of it
			err = report.note(f.Repo.CheckSpare(ctx), "the next agent or backup writes it again")
		}
		if err == nil {
			err = record(ctx, n, &report)
		}
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", n.Name, err)
		}
		reports = append(reports, report)
	}
	return reports, nil
}

// checker verifies one system.
type checker struct {
	Options
	system *catalog.System
	known  []string // damaged at the last look, and so read in full

	mu              sync.Mutex
	report          *Report
	membershipCount int // the most that a journal page tells of
}

func verifyNode(ctx context.Context, o Options, n *catalog.Node) (Report, error) {
	report := Report{Node: n.Name, Damage: []Damage{}}
	var promised catalog.Periods
	known := map[*catalog.System][]string{}
	for _, s := range n.Systems {
		known[s], s.Findings = s.Findings.Damaged, repo.Findings{Time: n.Repo.Clock().Now(), Deep: o.Deep}
	}
	if err := n.Reconsider(ctx); err != nil {
		return report, err
	}
	for _, s := range n.Systems {
		c := &checker{Options: o, system: s, known: known[s], report: &report}
		for _, check := range []func(context.Context) error{c.records, c.journal, c.memberships, c.backups, c.wal} {
			if err := check(ctx); err != nil {
				return report, err
			}
		}
		period, err := c.promised(ctx)
		if err != nil {
			return report, err
		}
		promised = append(promised, period...)
	}
	if err := errors.Join(checkLease(ctx, n, &report), checkNotes(ctx, n, &report)); err != nil {
		return report, err
	}
	promised = append(promised, n.Window()...)
	if err := n.Reconsider(ctx); err != nil {
		return report, err
	}
	report.Window = append(catalog.Periods{}, n.Window()...)
	lost := promised.Intersect(report.Window.Complement())
	for i, d := range report.Damage {
		report.Damage[i].Lost = append(catalog.Periods{}, lost.Intersect(catalog.Periods{d.suspect})...)
	}
	slices.SortFunc(report.Damage, func(a, b Damage) int { return strings.Compare(a.Object, b.Object) })
	if len(report.Window) == 0 && len(report.Damage) == 0 {
		report.Notes = append(report.Notes, "it has no backup yet")
	}
	return report, nil
}

// promised is what the system's newest timeline would cover if nothing were lost.
func (c *checker) promised(ctx context.Context) (catalog.Periods, error) {
	s := c.system
	line := s.Current()
	var p catalog.Period
	for _, b := range s.Backups {
		if line == nil || line.History.Includes(b.EndTimeline, b.WAL.End) && b.KeepUntil.IsZero() {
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
	// The journal tells the end even where damage has left it without a line.
	for _, ref := range slices.Backward(s.JournalParts) {
		page, err := s.JournalPart(ref).Need(ctx)
		if err != nil && !errors.Is(err, repo.ErrDamaged) {
			return nil, err
		}
		if mark, ok := page.LastMark(); ok {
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

// found notes damage, and returns any other error.
func (c *checker) found(err error, suspect catalog.Period, backups ...repo.BackupID) error {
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

func (c *checker) count(objects int, read int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.report.Objects = c.report.Objects + objects
	c.report.Read = c.report.Read + read
}

func (c *checker) readsAll(key string) bool { return c.Deep || slices.Contains(c.known, key) }

func record(ctx context.Context, n *catalog.Node, report *Report) error {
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
