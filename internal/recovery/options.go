package recovery

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Options say what to rebuild, and where. They are plain data, and a recovery only
// reads them. tidemark.RecoverOptions has the same fields, and describes each.
// The JSON names are those of a fork's record, which keeps the target by itself.
type Options struct {
	Target   target.Target   `json:"-"`
	Timeline wal.Timeline    `json:"Timeline,omitempty"`
	Without  []string        `json:"Without,omitempty"`
	Backups  []repo.BackupID `json:"Backups,omitempty"`
	Only     []string        `json:"Only,omitempty"`
	Instant  bool            `json:"Instant,omitempty"`
	NoFill   bool            `json:"NoFill,omitempty"`

	Restore bool     `json:"Restore"`
	Force   bool     `json:"Force"`
	Standby *Standby `json:"-"`

	Name   string        `json:"Name"`
	Dir    string        `json:"Dir"`
	Node   repo.NodeName `json:"Node"`
	PGData string        `json:"PGData"`
	Delta  bool          `json:"Delta"`
	InUse  []string      `json:"InUse,omitempty"`

	Hosts         map[repo.NodeName]Host `json:"Hosts"`
	SSH           []string               `json:"SSH,omitempty"`
	RemoteProgram string                 `json:"RemoteProgram,omitempty"`

	Settings    map[repo.NodeName]map[string]string `json:"SettingValues,omitempty"`
	Tablespaces map[repo.NodeName]map[string]string `json:"Tablespaces"`
	Port        int                                 `json:"Port"`
	Private     bool                                `json:"Private"`
	Reindex     bool                                `json:"Reindex,omitempty"`
	NoStart     bool                                `json:"NoStart"`
	PGBin       string                              `json:"PGBin"`
	OSUser      string                              `json:"OSUser"`
	Jobs        int                                 `json:"Jobs"`
}

// Standby has a restored node go on following the archive.
type Standby struct {
	// Primary is a connection string, for a standby that also streams.
	Primary string
	// Delay keeps the standby behind by that long.
	Delay time.Duration
}

const (
	// maxDelay is about the most that recovery_min_apply_delay can be.
	maxDelay = 24 * 24 * time.Hour
	maxJobs  = 256
	maxOnly  = 1000
)

// Command returns the name of the command that makes such a recovery.
func (o Options) Command() string {
	if o.Restore {
		return "restore"
	}
	switch o.Target.(type) {
	case target.Now, target.Latest:
		return "fork"
	}
	return "pitr"
}

// DefaultName returns a name for the result that is made from the time.
func (o Options) DefaultName() string {
	return o.Command() + "-" + strings.ToLower(repo.TimeName(time.Now()))
}

// SavedPlan returns the plan that is to be carried out, or nil if one is to be made.
func (o Options) SavedPlan() *plan.Plan {
	saved, _ := o.Target.(plan.Saved)
	return saved.Plan
}

// Check refuses options that contradict each other, before the repository is asked anything.
func (o Options) Check() error {
	if err := target.Check(o.Target); err != nil {
		return &usage.Error{Err: err}
	}
	saved := o.SavedPlan()
	switch {
	case o.Dir != "" && o.PGData != "":
		return usage.Errorf("--dir is for a whole formation and --pgdata for one node; give one of them")
	case saved != nil && len(o.Backups) > 0:
		return usage.Errorf("a saved plan has its backups already; leave --backup out")
	case saved != nil && saved.Alone && !o.Restore:
		return usage.Option("plan", errors.New("the plan is for one node that rejoins its formation; carry it out with `tidemark restore`"))
	case saved != nil && len(saved.Only) > 0 && o.Restore:
		return usage.Option("plan", errors.New("the plan is for a partial copy; carry it out with `tidemark pitr`"))
	case o.Port < 0 || o.Port > math.MaxUint16:
		return usage.Option("port", fmt.Errorf("%d is not a port", o.Port))
	case o.Jobs < 0 || o.Jobs > maxJobs:
		return usage.Option("jobs", fmt.Errorf("%d is not a number from 1 to %d", o.Jobs, maxJobs))
	}
	for _, check := range []func() error{o.checkStandby, o.checkOnly, o.checkInstant, o.checkSpelling, o.CheckSettings} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (o Options) checkStandby() error {
	_, latest := o.Target.(target.Latest)
	switch {
	case o.Standby == nil:
		return nil
	case !o.Restore:
		return usage.Errorf("only a restore can make a standby")
	case o.PGData == "":
		return usage.Errorf("a standby is one node; name its directory with --pgdata")
	case !latest || o.Timeline != 0:
		return usage.Errorf("a standby follows the newest timeline, and has no target; for one that stays behind, use --delay")
	case o.Standby.Delay < 0 || o.Standby.Delay > maxDelay:
		return usage.Option("delay", errors.New("PostgreSQL takes 24 days at most"))
	case o.Reindex:
		return usage.Errorf("a standby cannot change its indexes; leave --reindex out")
	}
	return nil
}

func (o Options) checkOnly() error {
	switch {
	case len(o.Only) == 0:
		return nil
	case o.Restore:
		return usage.Errorf("a restore is of everything; for a part, use `tidemark fork` or `tidemark pitr` with --only")
	case o.SavedPlan() != nil:
		return usage.Errorf("a saved plan says what it is of; leave --only out")
	case len(o.Only) > maxOnly:
		return usage.Option("only", fmt.Errorf("there are more than %d names; name their schemas or databases instead", maxOnly))
	case slices.Contains(o.Only, ""):
		return usage.Option("only", errors.New("it is empty; name a database, a schema or a table"))
	}
	return nil
}

func (o Options) checkInstant() error {
	switch {
	case o.NoFill && !o.Instant:
		return usage.Errorf("--no-fill is for an instant fork; add --instant")
	case o.Instant && o.Restore:
		return usage.Errorf("a restore must not depend on its repository; for an instant copy, use `tidemark fork` or `tidemark pitr`")
	case o.Instant && o.Delta:
		return usage.Errorf("--delta builds on the files that are there, and --instant starts with none; give one of them")
	}
	return nil
}

// checkSpelling refuses names that could not be part of a path or of an ssh command.
func (o Options) checkSpelling() error {
	if o.Name != "" {
		if err := repo.CheckName(o.Command(), o.Name); err != nil {
			return usage.Option("name", err)
		}
	}
	for _, id := range o.Backups {
		if err := repo.CheckName("backup", string(id)); err != nil {
			return usage.Option("backup", err)
		}
	}
	for node, host := range o.Hosts {
		if err := errors.Join(repo.CheckName("node", string(node)), host.check()); err != nil {
			return usage.Option("host", err)
		}
	}
	return nil
}

// CheckSettings is the part of Check that is about the settings and the tablespaces.
func (o Options) CheckSettings() error {
	for _, settings := range o.Settings {
		for name := range settings {
			name = strings.ToLower(name)
			if !pgconf.ValidName(name) {
				return usage.Option("set", fmt.Errorf("%q is not the name of a setting", name))
			}
			if pgconf.Managed(name) {
				return usage.Option("set", fmt.Errorf("%s is Tidemark's to set during a recovery; change it afterwards if you need to", name))
			}
		}
	}
	for _, places := range o.Tablespaces {
		for _, dir := range places {
			if !filepath.IsAbs(dir) {
				return usage.Option("tablespace", fmt.Errorf("%q is not an absolute path", dir))
			}
		}
	}
	return nil
}

// settingsOf returns the settings for all nodes and then those for one, so that the node's own
// have the last word.
func (o Options) settingsOf(node repo.NodeName) []pgconf.Setting {
	var all []pgconf.Setting
	for _, settings := range []map[string]string{o.Settings[""], o.Settings[node]} {
		for _, name := range slices.Sorted(maps.Keys(settings)) {
			all = append(all, pgconf.Setting{Name: strings.ToLower(name), Value: settings[name]})
		}
	}
	return all
}

// Complete checks the options and returns them with their defaults, along with the runner
// for the formation that they mean, which for a saved plan is the plan's.
func (r Runner) Complete(ctx context.Context, o Options) (Runner, Options, error) {
	if err := o.Check(); err != nil {
		return r, o, err
	}
	if o.Name == "" {
		o.Name = o.DefaultName()
	}
	if o.OSUser == "" {
		o.OSUser = "postgres"
	}
	for option, path := range map[string]*string{"dir": &o.Dir, "pgdata": &o.PGData, "pg-bin": &o.PGBin} {
		var err error
		if *path, err = usage.Path(option, *path); err != nil {
			return r, o, err
		}
	}
	if saved := o.SavedPlan(); saved != nil {
		if err := saved.Check(r.Formation.Repo); err != nil {
			return r, o, err
		}
		r.Formation = r.Formation.Repo.Formation(saved.Formation)
	}
	var err error
	o.Node, err = o.chooseNode(ctx, r.Formation)
	return r, o, err
}

// chooseNode returns the one node to rebuild, or "" for the whole formation.
func (o Options) chooseNode(ctx context.Context, f repo.Formation) (repo.NodeName, error) {
	saved := o.SavedPlan() != nil
	if o.PGData == "" && (o.Node == "" || saved) {
		return o.Node, nil
	}
	names, err := catalog.NodeNames(ctx, f)
	switch {
	case err != nil:
		return "", err
	case o.Node == "" && len(names) == 1:
		return names[0], nil
	case o.Node == "":
		return "", usage.Errorf("--pgdata takes one node; choose one of %s with --node", catalog.Join(names))
	case !saved && !o.Restore && len(names) > 1:
		return "", usage.Errorf("a copy is of the whole formation; use --dir, and --without for the nodes that you do not want")
	}
	return o.Node, nil
}

// CheckDestination refuses options that name no place for the nodes, as only a dry run may.
func (o Options) CheckDestination() error {
	if o.Dir == "" && o.PGData == "" && len(o.Hosts) == 0 {
		return usage.Errorf("name the directory for the nodes with --dir")
	}
	return nil
}
