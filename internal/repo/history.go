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
	ActionUndo        Action = "undo"
	ActionDelete      Action = "delete"
	ActionExpire      Action = "expire"
	ActionRetention   Action = "retention"
	ActionKeep        Action = "keep"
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
func (f Formation) Audits() Folder[Audit] { return auditKind.folder(f.Directory()) }

// Forks describe the formation's copies for other hosts to list, by ID. What
// counts is each one's record on the host that made it.
func Forks[T any](f Formation) Folder[T] { return kindOf[T](forkKind).folder(f.Directory()) }

// Maintenance is planned downtime, on the store's clock.
type Maintenance struct {
	Since  time.Time `json:"since"`
	Until  time.Time `json:"until"`
	Reason string    `json:"reason,omitempty"`
	Actor
}

// Maintenance is the node's last planned downtime.
func (n Node) Maintenance() Record[Maintenance] { return maintenanceKind.record(n.Directory()) }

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
