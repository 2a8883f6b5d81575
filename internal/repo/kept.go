package repo

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file has the records of the moments that are kept past the window.

// KeepReason says why a moment is kept.
type KeepReason string

// The reasons.
const (
	Pinned  KeepReason = "pinned"
	Weekly  KeepReason = "weekly"
	Monthly KeepReason = "monthly"
	Yearly  KeepReason = "yearly"
)

// CalendarReasons are the reasons that keep one moment of each period.
var CalendarReasons = []KeepReason{Weekly, Monthly, Yearly}

// Period names the week, month or year that a time is in, in UTC. The names sort by time.
func (r KeepReason) Period(t time.Time) string {
	t = t.UTC()
	switch r {
	case Weekly:
		year, week := t.ISOWeek()
		return fmt.Sprintf("%04d-W%02d", year, week)
	case Monthly:
		return t.Format("2006-01")
	case Yearly:
		return t.Format("2006")
	default:
		return ""
	}
}

// MaxKept is the most moments that are kept for each reason.
const MaxKept = 1000

// KeepCounts says of how many weeks, months and years a moment is kept. A count that is nil asks for
// none, and gives up none that is kept already.
type KeepCounts struct {
	Weekly  *int `json:"weekly,omitempty"`
	Monthly *int `json:"monthly,omitempty"`
	Yearly  *int `json:"yearly,omitempty"`
}

// Of returns the count for one of the CalendarReasons.
func (c KeepCounts) Of(r KeepReason) *int {
	return map[KeepReason]*int{Weekly: c.Weekly, Monthly: c.Monthly, Yearly: c.Yearly}[r]
}

// Or takes the counts that are nil from another set.
func (c KeepCounts) Or(other KeepCounts) KeepCounts {
	return KeepCounts{cmp.Or(c.Weekly, other.Weekly), cmp.Or(c.Monthly, other.Monthly), cmp.Or(c.Yearly, other.Yearly)}
}

// Max returns the greater of each count.
func (c KeepCounts) Max(other KeepCounts) KeepCounts {
	greater := func(a, b *int) *int {
		if a == nil || b != nil && *b > *a {
			return b
		}
		return a
	}
	return KeepCounts{greater(c.Weekly, other.Weekly), greater(c.Monthly, other.Monthly), greater(c.Yearly, other.Yearly)}
}

// Impossible returns the reason of a count that is out of range, or "".
func (c KeepCounts) Impossible() KeepReason {
	for _, reason := range CalendarReasons {
		if count := c.Of(reason); count != nil && (*count < 0 || *count > MaxKept) {
			return reason
		}
	}
	return ""
}

// String lists the counts that are set, as in "4 weekly, 12 monthly". It is empty if none is.
func (c KeepCounts) String() (text string) {
	separator := ""
	for _, reason := range CalendarReasons {
		if count := c.Of(reason); count != nil {
			text += fmt.Sprintf("%s%d %s", separator, *count, reason)
			separator = ", "
		}
	}
	return text
}

// KeptName names the record of a kept moment.
type KeptName string

// Kept is a moment that stays recoverable after the window has passed it. Single backups would not do for
// a formation, whose nodes finish theirs at different times.
type Kept struct {
	Name   KeptName   `json:"name"`
	Reason KeepReason `json:"reason"`
	// Period is empty for a pin.
	Period string `json:"period,omitempty"`
	Note   string `json:"note,omitempty"`
	// Created is on the store's clock, and is not before the record was made.
	Created time.Time `json:"created"`

	// Time is the first consistent moment from the end of Backup on. It is on the formation's clock.
	Backup BackupID   `json:"backup"`
	Time   time.Time  `json:"time"`
	Nodes  []KeptNode `json:"nodes"`
}

// KeptNode is what one node needs for a kept moment.
type KeptNode struct {
	Node   NodeName     `json:"node"`
	System wal.SystemID `json:"system_id"`
	Backup BackupID     `json:"backup"`
	// WAL is along the history of Timeline.
	WAL      wal.Range    `json:"wal"`
	Timeline wal.Timeline `json:"timeline"`
}

// Uses reports whether one of the moment's nodes starts from a backup.
func (k Kept) Uses(id BackupID) bool {
	return slices.ContainsFunc(k.Nodes, func(n KeptNode) bool { return n.Backup == id })
}

// Of returns what the moment needs of a system, if it needs anything.
func (k Kept) Of(s System) (KeptNode, bool) {
	at := slices.IndexFunc(k.Nodes, func(n KeptNode) bool { return n.Node == s.Name && n.System == s.ID })
	if at < 0 {
		return KeptNode{}, false
	}
	return k.Nodes[at], true
}

// KeptMoment is the record of a kept moment.
func (f Formation) KeptMoment(name KeptName) Record[Kept] {
	return keptKind.folder(f.Directory()).Record(string(name))
}

// Release says that a moment is no longer kept. Deleting the moment's record would not do, since no
// deletion reaches a mirror.
type Release struct {
	Time time.Time `json:"time"`
}

// Release is the record that releases a kept moment.
func (f Formation) Release(name KeptName) Record[Release] {
	return releaseKind.folder(f.Directory()).Record(string(name))
}

// KeptList is what a formation has of such records.
type KeptList struct {
	// Moments are those that have not been released, oldest first.
	Moments  []Kept
	Released map[KeptName]bool
	// Damaged are the records that cannot be read, and Stale those that are released but not yet deleted.
	Damaged []KeptName
	Stale   []KeptName
}

// Knows reports whether the list has a readable record of a moment, or its release.
func (l KeptList) Knows(name KeptName) bool {
	return l.Released[name] || slices.ContainsFunc(l.Moments, func(k Kept) bool { return k.Name == name })
}

// ReadKept reads the formation's kept moments.
func (f Formation) ReadKept(ctx context.Context) (KeptList, error) {
	var entries []Entry[Kept]
	var released []string
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() (err error) {
		entries, err = keptKind.folder(f.Directory()).All(ctx)
		return err
	})
	g.Go(func() (err error) {
		released, err = releaseKind.folder(f.Directory()).Names(ctx)
		return err
	})
	if err := g.Wait(); err != nil {
		return KeptList{}, err
	}
	list := KeptList{Released: map[KeptName]bool{}}
	for _, name := range released {
		list.Released[KeptName(name)] = true
	}
	for _, e := range entries {
		switch name := KeptName(e.Name); {
		case list.Released[name]:
			list.Stale = append(list.Stale, name)
		case e.Damage != nil:
			list.Damaged = append(list.Damaged, name)
		default:
			list.Moments = append(list.Moments, e.Value)
		}
	}
	slices.SortStableFunc(list.Moments, func(a, b Kept) int { return a.Time.Compare(b.Time) })
	return list, nil
}

// Trimmed has a record for each backup after which expiry may have deleted the WAL, so that nobody takes
// that for a gap. They are named by the backups' IDs.
func (s System) Trimmed() Folder[struct{}] { return trimmedKind.folder(s.Directory()) }
