// Package target says which moment a recovery goes to. Each way to name a moment is a
// type here, with a row in Kinds. Code that meets a kind it does not handle returns
// Unhandled, and never falls back on the latest moment.
package target

import (
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Target is the moment that a recovery goes to.
type Target interface {
	// Kind names the type of the target in stored records.
	Kind() Kind
	// Check refuses a target that is not filled in.
	Check() error
	// String describes the target for people.
	String() string
}

// Check refuses a target that is missing or not filled in.
func Check(t Target) error {
	if t == nil {
		return errors.New("there is no target; name the moment to recover to")
	}
	return t.Check()
}

// Unhandled is the error for a target that the code at hand has no case for.
func Unhandled(t Target) error {
	return fmt.Errorf("a target of the type %T cannot be used here", t)
}

// Stamp writes a time in UTC, in a form that --target-time reads back exactly.
func Stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.999999Z") }

// Latest is the last moment that is already stored.
type Latest struct{}

// Kind implements Target.
func (Latest) Kind() Kind { return "latest" }

// Check implements Target.
func (Latest) Check() error { return nil }

func (Latest) String() string { return "latest" }

// Now holds every transaction that was acknowledged before the recovery began. It
// needs running agents, which are asked to ship.
type Now struct{}

// Kind implements Target.
func (Now) Kind() Kind { return "now" }

// Check implements Target.
func (Now) Check() error { return nil }

func (Now) String() string { return "now" }

// AtTime holds every transaction that was committed up to a time, and none after.
type AtTime struct {
	// Time is on the formation's clock, which in Citus is the coordinator's.
	Time time.Time `json:"time"`
	// Text is how a person wrote the time, if one did. Words such as "5 minutes ago" mean a
	// later time on a second run, so that run uses the text to find the replay that the
	// first one left.
	Text string `json:"text,omitempty"`
}

// Kind implements Target.
func (AtTime) Kind() Kind { return "time" }

// Check implements Target.
func (t AtTime) Check() error {
	if t.Time.IsZero() {
		return errors.New("the target has no time")
	}
	return nil
}

func (t AtTime) String() string { return Stamp(t.Time) }

// AtRestorePoint stops where pg_create_restore_point was called with a name.
type AtRestorePoint struct {
	Name string `json:"name"`
}

// Kind implements Target.
func (AtRestorePoint) Kind() Kind { return "restore-point" }

// Check implements Target.
func (t AtRestorePoint) Check() error {
	if t.Name == "" {
		return errors.New("the restore point has no name")
	}
	return nil
}

func (t AtRestorePoint) String() string { return "restore point " + t.Name }

// BeforeLSN stops one node before a position in its WAL.
type BeforeLSN struct {
	LSN wal.LSN `json:"lsn"`
	// Node may be empty in a formation of one node.
	Node repo.NodeName `json:"node,omitempty"`
	// OthersAt is when the other nodes stop. Zero means the time of that position.
	OthersAt time.Time `json:"others_at,omitzero"`
}

// Kind implements Target.
func (BeforeLSN) Kind() Kind { return "lsn" }

// Check implements Target.
func (t BeforeLSN) Check() error {
	if t.LSN == 0 {
		return errors.New("0/0 is not a position in the log")
	}
	return nil
}

func (t BeforeLSN) String() string { return "LSN " + t.LSN.String() }

// BeforeDrop stops just before the transaction that dropped, truncated or changed in
// bulk what has a name.
type BeforeDrop struct {
	Name string `json:"name"`
	// Since and Node narrow the search, unless they are zero.
	Since time.Time     `json:"since,omitzero"`
	Node  repo.NodeName `json:"node,omitempty"`
}

// Kind implements Target.
func (BeforeDrop) Kind() Kind { return "drop" }

// Check implements Target.
func (t BeforeDrop) Check() error {
	if t.Name == "" {
		return errors.New("the target does not name what was dropped")
	}
	return nil
}

func (t BeforeDrop) String() string { return "before the drop of " + t.Name }

// BeforeXID stops just before a transaction commits.
type BeforeXID struct {
	XID wal.XID `json:"xid"`
	// Since and Node narrow the search, unless they are zero.
	Since time.Time     `json:"since,omitzero"`
	Node  repo.NodeName `json:"node,omitempty"`
}

// Kind implements Target.
func (BeforeXID) Kind() Kind { return "xid" }

// Check implements Target.
func (t BeforeXID) Check() error {
	if t.XID == 0 {
		return errors.New("the target names no transaction")
	}
	return nil
}

func (t BeforeXID) String() string { return fmt.Sprint("before transaction ", t.XID) }

// EndOfBackup is the moment at which a backup finished. With several nodes it is the first moment from
// then on that they have in common.
type EndOfBackup struct {
	ID repo.BackupID `json:"id"`
}

// Kind implements Target.
func (EndOfBackup) Kind() Kind { return "backup" }

// Check implements Target.
func (t EndOfBackup) Check() error { return repo.CheckName("backup", string(t.ID)) }

func (t EndOfBackup) String() string { return "the end of backup " + string(t.ID) }
