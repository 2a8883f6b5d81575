package repo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file holds the small records that are kept beside a system's data.

// Folder is a set of records of one kind.
type Folder[T any] struct {
	repo  *Repo
	dir   string
	limit int
}

// Entry is a record of a Folder with its value, or with the damage that hid it.
type Entry[T any] struct {
	Name   string
	Key    string
	Value  T
	Damage error
}

// Record returns one record of the folder.
func (f Folder[T]) Record(name string) Record[T] {
	return Record[T]{f.repo, f.dir + name, f.limit}
}

// Names lists the folder without reading it.
func (f Folder[T]) Names(ctx context.Context) ([]string, error) {
	listing, err := f.repo.store.List(ctx, f.dir)
	var names []string
	for _, o := range listing {
		if name := strings.TrimPrefix(o.Key, f.dir); namePattern.MatchString(name) {
			names = append(names, name)
		}
	}
	return names, err
}

// All reads the whole folder in the order of its names.
func (f Folder[T]) All(ctx context.Context) ([]Entry[T], error) {
	names, err := f.Names(ctx)
	if err != nil {
		return nil, err
	}
	return f.Read(ctx, names)
}

// Read reads the named records, leaving out those that have been deleted.
func (f Folder[T]) Read(ctx context.Context, names []string) ([]Entry[T], error) {
	entries := make([]Entry[T], len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(16)
	for i, name := range names {
		g.Go(func() error {
			record := f.Record(name)
			value, _, err := record.Get(ctx)
			switch {
			case err == nil, errors.Is(err, ErrDamaged):
				entries[i] = Entry[T]{Name: name, Key: record.key, Value: value, Damage: err}
			case !errors.Is(err, store.ErrNotFound):
				return err
			}
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	found := entries[:0]
	for _, e := range entries {
		if e.Name != "" {
			found = append(found, e)
		}
	}
	return found, nil
}

// Last reads the record whose name sorts last, of those that are readable.
func (f Folder[T]) Last(ctx context.Context) (*T, error) {
	return f.lastOf(ctx, func(string) bool { return true })
}

// lastOf is Last among the records whose names are wanted.
func (f Folder[T]) lastOf(ctx context.Context, wanted func(name string) bool) (*T, error) {
	names, err := f.Names(ctx)
	for _, name := range slices.Backward(names) {
		if !wanted(name) {
			continue
		}
		value, _, err := f.Record(name).Get(ctx)
		if err == nil {
			return &value, nil
		} else if !errors.Is(err, ErrDamaged) && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
	}
	return nil, err
}

// KeysBefore lists the records that TimeName named before a time.
func (f Folder[T]) KeysBefore(ctx context.Context, t time.Time) ([]string, error) {
	names, err := f.Names(ctx)
	var keys []string
	for _, name := range names {
		if name < TimeName(t) {
			keys = append(keys, f.dir+name)
		}
	}
	return keys, err
}

// TimeName returns a unique record name that sorts by time, to the millisecond.
func TimeName(t time.Time) string { return timePrefix(t) + NewID()[:4] }

// timePrefix is the part of a TimeName that the time decides.
func timePrefix(t time.Time) string {
	return fmt.Sprintf("%s-%03d", t.UTC().Format("20060102T150405Z"), t.Nanosecond()/1e6)
}

// Hold keeps expiry away from what a running backup or recovery uses.
type Hold struct {
	Holder  Process    `json:"holder"`
	Backups []BackupID `json:"backups"`
	From    wal.LSN    `json:"from"`    // WAL from here on is needed
	Expires time.Time  `json:"expires"` // on the store's clock
	// FilesOnly keeps the backups' manifests and packs, and lets their records and their WAL expire.
	FilesOnly bool `json:"files_only,omitempty"`
}

// Holds are the system's holds.
func (s System) Holds() Folder[Hold] { return holdKind.folder(s.Directory()) }

// Pause is a time in which the node was not watched, or that its clock skipped.
// It does not count towards retention, so a clock that jumps ahead expires
// nothing.
type Pause struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// Pauses are the node's pauses.
func (n Node) Pauses() Folder[Pause] { return pauseKind.folder(n.Directory()) }

// Findings is what the last verification of a system found.
type Findings struct {
	Time    time.Time `json:"time"`
	Deep    bool      `json:"deep"`
	Failed  bool      `json:"failed,omitempty"`  // something of the node is damaged or missing
	Damaged []string  `json:"damaged,omitempty"` // keys; they count as absent
	// Backups cannot be restored, because an object that they use is damaged.
	Backups []BackupID `json:"backups,omitempty"`
}

// Findings is the result of the system's last verification.
func (s System) Findings() Record[Findings] { return findingsKind.record(s.Directory()) }

// Moment is a position in a node's log with the node's time there.
type Moment struct {
	Time time.Time `json:"time"`
	LSN  wal.LSN   `json:"lsn"`
}

// Group is Citus's number for a node within one database's cluster.
type Group int32

// Membership is what a Citus node knew of itself and its peers. A new one is
// written whenever that changes. The change came between From and Since; they
// are equal when its commit was seen.
type Membership struct {
	Timeline  wal.Timeline    `json:"timeline"`
	From      Moment          `json:"from"`
	Since     Moment          `json:"since"`
	Databases []CitusDatabase `json:"databases"`
}

// CitusDatabase is a node's view of one database that has Citus.
type CitusDatabase struct {
	Name         string       `json:"name"`
	Group        Group        `json:"group"`
	Transactions wal.Relation `json:"transactions"` // pg_dist_transaction
	NodeTable    wal.Relation `json:"node_table"`   // pg_dist_node
	Members      []Member     `json:"members"`
}

// Member is a primary in pg_dist_node.
type Member struct {
	Group Group  `json:"group"`
	Host  string `json:"host"`
	Port  int    `json:"port"`
}

// Memberships are the system's membership records. Their names sort in the order of writing.
func (s System) Memberships() Folder[Membership] { return membershipKind.folder(s.Directory()) }
