package repo

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Drill is the result of a trial recovery.
type Drill struct {
	Time time.Time `json:"time"` // when it began
	Actor
	OK     bool      `json:"ok"`
	Target time.Time `json:"target_time,omitzero"`
	Error  string    `json:"error,omitempty"`
	Checks []Check   `json:"checks"`
	// CrossCheck has an entry for each node, if the drill was a cross-check.
	CrossCheck []Comparison `json:"cross_check,omitempty"`

	Seconds         float64 `json:"seconds"`
	RecoverySeconds float64 `json:"recovery_seconds"`
}

// Check is one test of a recovered node.
type Check struct {
	Name    string   `json:"name"`
	Node    NodeName `json:"node"`
	Backup  BackupID `json:"backup,omitempty"` // In a cross-check, the node came from this backup.
	OK      bool     `json:"ok"`
	Skipped bool     `json:"skipped,omitempty"`
	Detail  string   `json:"detail,omitempty"`
}

// Comparison is a node's tables at one moment, as two backups give them.
type Comparison struct {
	Node    NodeName `json:"node"`
	Newest  BackupID `json:"newest_backup"`
	Earlier BackupID `json:"earlier_backup"`
	Tables  int      `json:"tables"`
	// Differing counts all the differences. A stored record lists only the first of them.
	Differing   int          `json:"differing"`
	Differences []Difference `json:"differences,omitempty"`
}

// Difference is a table, or a whole database, that two recoveries disagree on.
type Difference struct {
	Database string `json:"database"`
	Table    string `json:"table,omitempty"` // with its schema, as SQL writes it
	// Newest and Earlier are what each of the two backups gives.
	Newest  string `json:"newest"`
	Earlier string `json:"earlier"`
}

// Subject names what differs.
func (d Difference) Subject() string {
	if d.Table == "" {
		return "database " + d.Database
	}
	return d.Table + " in database " + d.Database
}

// Summary names the first few differences.
func (c Comparison) Summary() string {
	var names []string
	for _, d := range c.Differences[:min(len(c.Differences), 5)] {
		names = append(names, d.Subject())
	}
	if more := c.Differing - len(names); more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(names, ", ")
}

// Against returns the comparison that found a backup to differ from another.
func (d Drill) Against(id BackupID) (Comparison, bool) {
	for _, c := range d.CrossCheck {
		if c.Differing > 0 && (c.Newest == id || c.Earlier == id) {
			return c, true
		}
	}
	return Comparison{}, false
}

// crossCheckSuffix lets a listing tell a cross-check's record from the others.
const crossCheckSuffix = "-cross-check"

// IsCrossCheck reports whether a drill's name or key is a cross-check's.
func IsCrossCheck(name string) bool { return strings.HasSuffix(name, crossCheckSuffix) }

// Drills are the formation's drills, named by TimeName.
func (f Formation) Drills() Folder[Drill] { return drillKind.folder(f.Directory()) }

// PutDrill records a drill, with as many of its differences as a record has room for.
func (f Formation) PutDrill(ctx context.Context, d Drill) error {
	const kept = 500
	name := TimeName(d.Time)
	if len(d.CrossCheck) > 0 {
		name += crossCheckSuffix
	}
	d.CrossCheck = slices.Clone(d.CrossCheck)
	for i, c := range d.CrossCheck {
		d.CrossCheck[i].Differences = c.Differences[:min(len(c.Differences), max(1, kept/len(d.CrossCheck)))]
	}
	return f.Drills().Record(name).Create(ctx, d)
}

// CrossChecks returns the readable records of the cross-checks, oldest first.
func (f Formation) CrossChecks(ctx context.Context) ([]Drill, error) {
	// The limit is more cross-checks than can concern the backups of one window.
	const most = 100
	names, err := f.Drills().Names(ctx)
	if err != nil {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !IsCrossCheck(name) })
	entries, err := f.Drills().Read(ctx, names[max(0, len(names)-most):])
	var drills []Drill
	for _, e := range entries {
		if e.Damage == nil {
			drills = append(drills, e.Value)
		}
	}
	return drills, err
}

// LastCrossCheck returns the newest readable record of a cross-check, or nil.
func (f Formation) LastCrossCheck(ctx context.Context) (*Drill, error) {
	return f.Drills().lastOf(ctx, IsCrossCheck)
}
