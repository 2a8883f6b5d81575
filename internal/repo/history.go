package repo

import (
	"context"
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file holds the records of what was done with a formation.

// Actor is who did something, and where.
type Actor struct {
	User string `json:"user"`
	Host string `json:"host"`
	PID  int    `json:"pid"`
}

// Action is a kind of audit record.
type Action string

// The actions.
const (
	ActionFork        Action = "fork"
	ActionRestore     Action = "restore"
	ActionDelete      Action = "delete"
	ActionExpire      Action = "expire"
	ActionTakeover    Action = "takeover"
	ActionMaintenance Action = "maintenance"
	ActionFailover    Action = "failover"
)

// Audit is the record of one action.
type Audit struct {
	Time time.Time `json:"time"`
	Actor
	Action  Action `json:"action"`
	Subject string `json:"subject"` // a fork's or a node's name
	Detail  string `json:"detail"`
}

// Audits are the formation's audit records, named by TimeName.
func (f Formation) Audits() Folder[Audit] { return Folder[Audit]{f.Repo, f.dir() + "audit/"} }

// Drill is the result of a trial recovery.
type Drill struct {
	Time time.Time `json:"time"` // when it began
	Actor
	OK     bool      `json:"ok"`
	Target time.Time `json:"target_time,omitzero"`
	Error  string    `json:"error,omitempty"`
	Checks []Check   `json:"checks"`

	Seconds         float64 `json:"seconds"`
	RecoverySeconds float64 `json:"recovery_seconds"`
}

// Check is one test of a recovered node.
type Check struct {
	Name    string   `json:"name"`
	Node    NodeName `json:"node"`
	OK      bool     `json:"ok"`
	Skipped bool     `json:"skipped,omitempty"`
	Detail  string   `json:"detail,omitempty"`
}

// Drills are the formation's drills, named by TimeName.
func (f Formation) Drills() Folder[Drill] { return Folder[Drill]{f.Repo, f.dir() + "drills/"} }

// Forks describe the formation's copies for other hosts to list, by ID. What
// counts is each one's record on the host that made it.
func Forks[T any](f Formation) Folder[T] { return Folder[T]{f.Repo, f.dir() + "forks/"} }

// Maintenance is planned downtime, on the store's clock.
type Maintenance struct {
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until"`
	Reason string    `json:"reason,omitempty"`
	Actor
}

// Maintenance is the node's last planned downtime.
func (n Node) Maintenance() Record[Maintenance] {
	return Record[Maintenance]{n.Repo, n.dir() + "maintenance", smallRecord}
}

// InMaintenance returns the planned downtime that is in force, or nil.
func (n Node) InMaintenance(ctx context.Context) (*Maintenance, error) {
	m, _, err := n.Maintenance().Get(ctx)
	switch {
	case errors.Is(err, store.ErrNotFound), errors.Is(err, ErrDamaged):
		return nil, nil
	case err != nil || !n.Repo.Clock().Now().Before(m.Until):
		return nil, err
	}
	return &m, nil
}
