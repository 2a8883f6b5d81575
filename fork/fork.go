// Package fork has the names under which the first release exported its recoveries.
//
// Deprecated: Use Repository.Recover and Repository.Plan of package tidemark.
package fork

import (
	"context"
	"io"
	"log/slog"
	"os"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

type (
	// Result is tidemark.Recovery.
	Result = recovery.Result
	// State is tidemark.RecoveryState.
	State = recovery.State
	// Host is tidemark.Host.
	Host = recovery.Host
	// Site is where one node of a recovery is.
	Site = recovery.Site
	// Connector says how to start Tidemark on another host, and what to tell it.
	Connector = recovery.Connector
)

// The states.
const (
	Planned   = recovery.Planned
	Active    = recovery.Active
	Stopped   = recovery.Stopped
	Following = recovery.Following
)

// RemoteCommand is the command that another host runs to rebuild a node.
const RemoteCommand = recovery.RemoteCommand

// Options say what to rebuild, and where. See tidemark.RecoverOptions.
type Options struct {
	Formation repo.Formation                 `json:"-"`
	Log       *slog.Logger                   `json:"-"`
	Progress  progress.Func                  `json:"-"`
	Planned   func(*plan.Plan)               `json:"-"`
	Placed    func(*plan.Plan, []Site) error `json:"-"`

	Target recovery.ReleasedRequest
	Now    bool
	Before *drops.Query
	Saved  *plan.Plan
	ID     string
	Resume *plan.Plan

	Restore, Force bool
	Standby        *restore.Standby

	Name, Dir, PGData string
	Node              repo.NodeName
	Hosts             map[repo.NodeName]Host
	Connect           Connector

	Port, Jobs    int
	PGBin, OSUser string
	Settings      map[repo.NodeName][]pgconf.Setting
	Tablespaces   map[repo.NodeName]map[string]string

	DryRun, NoStart, Delta, Private bool
}

// Run rebuilds a formation.
func Run(ctx context.Context, o Options) (*Result, error) {
	runner := recovery.Runner{
		Formation: o.Formation,
		Lender:    lender{o},
		Program:   o.Connect.Self,
		Log:       o.Log,
		Progress:  o.Progress,
		Planned:   o.Planned,
		Placed:    o.Placed,
		ID:        o.ID,
		Resume:    o.Resume,
		Avoid:     o.Target.Avoid,
	}
	if runner.Program == "" {
		runner.Program, _ = os.Executable()
	}
	if !o.DryRun {
		return runner.Run(ctx, o.current())
	}
	result, err := runner.Plan(ctx, o.current())
	if err == nil && o.Planned != nil {
		o.Planned(result.Plan)
	}
	return result, err
}

// current converts the options to those of package recovery.
func (o Options) current() recovery.Options {
	options := recovery.Options{
		Restore:       o.Restore,
		Force:         o.Force,
		Name:          o.Name,
		Dir:           o.Dir,
		Node:          o.Node,
		PGData:        o.PGData,
		Delta:         o.Delta,
		Hosts:         o.Hosts,
		SSH:           o.Connect.SSH,
		RemoteProgram: o.Connect.Program,
		Tablespaces:   o.Tablespaces,
		Port:          o.Port,
		Private:       o.Private,
		NoStart:       o.NoStart,
		PGBin:         o.PGBin,
		OSUser:        o.OSUser,
		Jobs:          o.Jobs,
	}
	if o.Standby != nil {
		options.Standby = &recovery.Standby{Primary: o.Standby.Primary, Delay: o.Standby.Delay}
	}
	released := recovery.ReleasedOptions{Request: o.Target, Now: o.Now, Before: o.Before, Saved: o.Saved, SettingsLists: o.Settings}
	return released.AddTo(options)
}

// lender hands on the access that the caller has put in the options.
type lender struct{ options Options }

func (l lender) Lend() []byte { return l.options.Connect.Access }

func (l lender) LendToStandby(repo.FormationName, repo.NodeName) []byte {
	return l.options.Standby.Access
}

// ParseHost reads ssh://[user@]host[:port][/directory].
func ParseHost(text string) (Host, error) { return recovery.ParseHost(text) }

// Places writes the sites for people to read.
func Places(sites []Site) []string { return recovery.Places(sites) }

// Remove stops a recovery's servers and deletes what it made.
func Remove(ctx context.Context, id string, sites []Site, c Connector) (notes []string, err error) {
	return recovery.Remove(ctx, id, sites, c)
}

// Serve rebuilds a node on this host at the orders of Run on another.
func Serve(ctx context.Context, in io.Reader, out io.Writer, open func(ctx context.Context, access []byte) (*repo.Repo, error)) error {
	return recovery.Serve(ctx, in, out, "tidemark", open)
}
