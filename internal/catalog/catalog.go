// Package catalog reads what a repository holds for a formation, and works out
// which moments can be recovered from it.
package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Formation is what the repository held for a formation when it was loaded.
type Formation struct {
	repo.Formation
	Nodes []*Node
}

// Node is what the repository holds for a node.
type Node struct {
	repo.Node
	Systems []*System
	Arrival repo.Arrival
	Retired *repo.Retirement

	// Since is when the node became part of its formation, if that was loaded.
	Since time.Time

	// Stretches are the node's recoverable periods, in the order in which
	// their timelines were last written.
	Stretches []Stretch
}

// System is what the repository holds for one cluster of a node.
type System struct {
	repo.System
	Info     repo.SystemInfo
	Backups  []repo.Backup // oldest first
	Pages    []repo.PageRef
	WAL      []repo.WALObject
	Rosters  []repo.Roster
	Findings repo.Findings
	Lines    []*Line

	// Damage is what could not be read while loading.
	Damage []error
	// Opaque is set when some of the damage hides which WAL is of use.
	Opaque bool

	timelines []wal.Timeline // whose lines have been loaded, or tried
}

// LoadFormation reads a formation, which must have at least one node.
func LoadFormation(ctx context.Context, f repo.Formation) (*Formation, error) {
	return loadFormation(ctx, f, 8, func(*Node) {})
}

// LoadAround reads a formation in the memory of about one node. Of the others it
// keeps the windows and the rosters, and not which objects they have.
func LoadAround(ctx context.Context, f repo.Formation, name repo.NodeName) (*Formation, error) {
	return loadFormation(ctx, f, 1, func(n *Node) {
		for _, s := range n.Systems {
			if n.Name != name {
				s.WAL = nil
				for _, l := range s.Lines {
					l.parts = nil
				}
			}
		}
	})
}

func loadFormation(ctx context.Context, f repo.Formation, atOnce int, loaded func(*Node)) (*Formation, error) {
	names, err := NodeNames(ctx, f)
	if err != nil {
		return nil, err
	}
	out := &Formation{Formation: f, Nodes: make([]*Node, len(names))}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(atOnce)
	for i, name := range names {
		g.Go(func() (err error) {
			if out.Nodes[i], err = LoadNode(ctx, f.Node(name)); err == nil {
				loaded(out.Nodes[i])
			}
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	// Of a retired node whose data has expired, only the note of it is left.
	out.Nodes = slices.DeleteFunc(out.Nodes, func(n *Node) bool { return n.Retired != nil && len(n.Systems) == 0 })
	out.findSince()
	return out, nil
}

// NodeNames lists a formation's nodes, or says which formations there are.
func NodeNames(ctx context.Context, f repo.Formation) ([]repo.NodeName, error) {
	names, err := f.Nodes(ctx)
	if err != nil || len(names) > 0 {
		return names, err
	}
	others, err := f.Repo.Formations(ctx)
	if err != nil {
		return nil, err
	}
	if others = slices.DeleteFunc(others, func(o repo.FormationName) bool { return o == f.Name }); len(others) == 0 {
		return nil, fmt.Errorf("the repository at %s holds nothing yet; start `tidemark agent` beside each server", f.Repo)
	}
	return nil, fmt.Errorf("the repository has no formation %q; choose one of %s with --formation", f.Name, Join(others))
}

// Join lists names for a message.
func Join[T ~string](names []T) string {
	texts := make([]string, len(names))
	for i, name := range names {
		texts[i] = string(name)
	}
	return strings.Join(texts, ", ")
}

// Node returns a node by name, or says which there are.
func (f *Formation) Node(name repo.NodeName) (*Node, error) {
	var names []repo.NodeName
	for _, n := range f.Nodes {
		if n.Name == name {
			return n, nil
		}
		names = append(names, n.Name)
	}
	return nil, fmt.Errorf("formation %q has no node %q; its nodes are %s", f.Name, name, Join(names))
}

// LoadNode reads a node, which may be empty.
func LoadNode(ctx context.Context, node repo.Node) (*Node, error) {
	n := &Node{Node: node}
	switch retired, _, err := node.Retirement().Get(ctx); {
	case err == nil:
		n.Retired = &retired
	case !errors.Is(err, store.ErrNotFound) && !errors.Is(err, repo.ErrDamaged):
		return nil, err
	}
	// Without the record, the node counts as having always belonged.
	var err error
	if n.Arrival, err = node.Arrival().Need(ctx); err != nil && !errors.Is(err, repo.ErrDamaged) {
		return nil, err
	}
	ids, err := node.Systems(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		s, err := LoadSystem(ctx, node.System(id))
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", node.Name, err)
		}
		n.Systems = append(n.Systems, s)
	}
	return n, n.findStretches(ctx)
}

func (n *Node) findStretches(ctx context.Context) error {
	var lines []*Line
	for _, s := range n.Systems {
		lines = append(lines, s.Lines...)
	}
	slices.SortStableFunc(lines, compareLines)
	n.Stretches = nil
	for _, l := range lines {
		stretches, err := l.stretches(ctx)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		n.Stretches = append(n.Stretches, stretches...)
	}
	return nil
}

// Reconsider works the node's stretches out again after a system's Findings
// have been changed.
func (n *Node) Reconsider(ctx context.Context) error {
	for _, s := range n.Systems {
		for _, l := range s.Lines {
			l.arrange(s.WAL)
		}
	}
	return n.findStretches(ctx)
}

func compareLines(a, b *Line) int {
	return cmp.Or(cmp.Compare(a.rank.Generation, b.rank.Generation), cmp.Compare(a.rank.Sequence, b.rank.Sequence), cmp.Compare(a.Timeline(), b.Timeline()))
}

// Current returns the line that was written last, or nil.
func (n *Node) Current() *Line {
	var current *Line
	for _, s := range n.Systems {
		if l := s.Current(); l != nil && (current == nil || compareLines(l, current) > 0) {
			current = l
		}
	}
	return current
}

// Current returns the system's line that was written last, or nil.
func (s *System) Current() *Line {
	if len(s.Lines) == 0 {
		return nil
	}
	return s.Lines[len(s.Lines)-1]
}

// LoadSystem reads a system. It reads records before the data that they point
// to, the reverse of the order of writing, so it never sees one without the other.
func LoadSystem(ctx context.Context, system repo.System) (*System, error) {
	s := &System{System: system}
	g, gctx := errgroup.WithContext(ctx)
	var backups []repo.Entry[repo.Backup]
	var rosters []repo.Entry[repo.Roster]
	var infoErr, findingsErr error
	g.Go(func() (err error) { backups, err = system.Backups().All(gctx); return err })
	g.Go(func() (err error) { rosters, err = system.Rosters().All(gctx); return err })
	g.Go(func() (err error) { s.Pages, err = system.Pages(gctx); return err })
	g.Go(func() error { s.Info, infoErr = system.Info().Need(gctx); return nil })
	g.Go(func() error { s.Findings, _, findingsErr = system.Findings().Get(gctx); return nil })
	if err := g.Wait(); err != nil {
		return nil, err
	}
	if !errors.Is(findingsErr, store.ErrNotFound) {
		if err := s.tolerate(findingsErr); err != nil {
			return nil, err
		}
	}
	s.Backups, s.Rosters = values(s, backups), values(s, rosters)
	slices.SortStableFunc(s.Backups, func(a, b repo.Backup) int { return cmp.Compare(a.WAL.End, b.WAL.End) })
	if infoErr == nil && !s.Info.SegmentSize.ValidSegment() {
		infoErr = &repo.DamageError{Key: system.Info().Key(), Reason: "its segment size is impossible"}
	}
	if infoErr != nil {
		if len(s.Pages)+len(s.Backups) == 0 && repo.IsMissing(infoErr) {
			return s, nil // expiry is removing it
		}
		s.Opaque = true
		return s, s.tolerate(infoErr)
	}

	if err := s.loadLines(ctx); err != nil {
		return nil, err
	}
	var err error
	if s.WAL, err = system.ListWAL(ctx); err != nil {
		return nil, err
	}
	// A timeline whose journal is lost must not pass for one that never was.
	for i, o := range s.WAL {
		if i == 0 || s.WAL[i-1].Timeline != o.Timeline {
			if err := s.addLine(ctx, o.Timeline); err != nil {
				return nil, err
			}
		}
	}
	slices.SortFunc(s.Lines, compareLines)
	for _, l := range s.Lines {
		l.arrange(s.WAL)
	}
	return s, nil
}

// tolerate notes damage, and returns any other error.
func (s *System) tolerate(err error) error {
	if errors.Is(err, repo.ErrDamaged) {
		s.Damage = append(s.Damage, err)
		return nil
	}
	return err
}

func values[T any](s *System, entries []repo.Entry[T]) []T {
	var out []T
	for _, e := range entries {
		if e.Damage != nil {
			s.Damage = append(s.Damage, e.Damage)
		} else {
			out = append(out, e.Value)
		}
	}
	return out
}

// loadLines makes a line of every timeline that has a journal or a backup.
func (s *System) loadLines(ctx context.Context) error {
	for _, b := range s.Backups {
		if err := s.addLine(ctx, b.EndTimeline); err != nil {
			return err
		}
	}
	for _, p := range s.Pages {
		if err := s.addLine(ctx, p.Timeline); err != nil {
			return err
		}
	}
	return nil
}

func (s *System) addLine(ctx context.Context, timeline wal.Timeline) error {
	if slices.Contains(s.timelines, timeline) {
		return nil
	}
	s.timelines = append(s.timelines, timeline)
	history, err := s.History(ctx, timeline)
	if err != nil {
		s.Opaque = true
		return s.tolerate(err)
	}
	l := newLine(s, history)
	for _, p := range s.Pages {
		if p.Timeline == timeline {
			l.HeadRef, l.rank = p, p
		} else if p.Timeline < timeline && l.HeadRef.Timeline == 0 {
			l.rank = p
		}
	}
	if l.HeadRef.Timeline != 0 {
		l.Head, err = l.page(ctx, l.HeadRef)
	}
	s.Lines = append(s.Lines, l)
	return err
}

// Line returns the system's WAL as a server with the given history sees it.
func (s *System) Line(history wal.History) *Line {
	l := newLine(s, history)
	l.arrange(s.WAL)
	return l
}
