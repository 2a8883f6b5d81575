// Package recovery rebuilds a formation, for fork, pitr and restore alike. It makes a
// plan, restores every node on this host or over ssh, and opens the servers only when all
// of them have been detached from the source.
package recovery

import (
	"context"
	"log/slog"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// Runner is what a recovery works with, as against the Options that say what it does.
type Runner struct {
	Formation repo.Formation
	// Lender lets other hosts and standbys read the repository.
	Lender Lender
	// Program is the path of the tidemark command on this host, if there is one.
	Program string
	// InUse are paths that the runner depends on, which a recovery must not overwrite.
	InUse []string
	// ReadsPast means that the repository is read as it was at some time.
	ReadsPast bool

	Log      *slog.Logger
	Progress progress.Func
	// Planned is told of the plan before anything is downloaded.
	Planned func(*plan.Plan)
	// Placed, if set, is told where the nodes will go before anything is written.
	Placed func(*plan.Plan, []Site) error

	// ID marks the directories as this recovery's. Run again with the same ID, and with
	// the plan that was made as Resume, a recovery carries on in them.
	ID     string
	Resume *plan.Plan
	// Avoid are backups that must not be used.
	Avoid []repo.BackupID
}

// Lender writes down how to read a repository, secrets included. It is an *access.Access.
type Lender interface {
	Lend() []byte
	LendToStandby(repo.FormationName, repo.NodeName) []byte
}

// NewRunner opens a repository for a recovery.
func NewRunner(ctx context.Context, a *access.Access) (Runner, error) {
	f, err := a.Formation(ctx)
	return RunnerOf(a, f), err
}

// RunnerOf is NewRunner for a formation that is open already.
func RunnerOf(a *access.Access, f repo.Formation) Runner {
	c := a.Config()
	return Runner{
		Formation: f,
		Lender:    a,
		Program:   a.Program(),
		InUse:     a.Paths(),
		ReadsPast: !c.AsOf.IsZero(),
		Log:       c.Log,
		Progress:  c.Progress,
		Planned:   c.Planned,
	}
}

// Connector says how a recovery with some options reaches its other hosts.
func (r Runner) Connector(o Options) Connector {
	c := Connector{SSH: o.SSH, Program: o.RemoteProgram, Self: r.Program}
	if len(c.SSH) == 0 {
		c.SSH = []string{"ssh"}
	}
	return c
}

// State is how far a recovery has come.
type State string

// The states.
const (
	Planned   State = "PLANNED" // Only the plan was asked for.
	Active    State = "ACTIVE"
	Stopped   State = "STOPPED" // The nodes are rebuilt, and were not started.
	Following State = "STANDBY"
)

// Result is a rebuilt formation, or the plan of one.
type Result struct {
	Name       string           `json:"name"`
	State      State            `json:"state"`
	TargetTime time.Time        `json:"target_time"`
	Nodes      []restore.Result `json:"nodes"`
	Plan       *plan.Plan       `json:"plan"`

	// Undone is the loss that the recovery stopped before, if its target named one.
	Undone []drops.Event `json:"undone,omitempty"`
}

// Run rebuilds a formation. If it fails, it leaves nothing behind, unless the error is a KeptError.
func (r Runner) Run(ctx context.Context, o Options) (*Result, error) {
	return r.start(ctx, o, false)
}

// Plan makes the plan that Run would carry out, and checks it against the nodes' hosts.
// It changes nothing.
func (r Runner) Plan(ctx context.Context, o Options) (*Result, error) {
	return r.start(ctx, o, true)
}
