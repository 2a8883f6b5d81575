package tidemark

import (
	"context"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// RecoverOptions say what to rebuild, and where. A Target and a Dir are enough for a copy.
type RecoverOptions struct {
	Target Target
	// Timeline is zero for the one that was current at the target.
	Timeline Timeline
	// Without leaves out nodes by name, and Citus workers by HOST:PORT.
	Without []string
	// Backups, one at most for each node, are used in place of the newest that serve.
	Backups []BackupID
	// Only, if set, makes a copy of the databases, schemas and tables of these names alone.
	Only []string
	// Instant opens a copy before its tables are downloaded. A daemon, which is the tidemark command,
	// serves them through FUSE and fills them in. See FillOf, Stop and Start.
	Instant bool
	// NoFill has an instant copy fetch only the pages that are asked for.
	NoFill bool

	// Restore rebuilds the formation as itself, so that its agents can carry on the same
	// archive. Otherwise the result is an independent copy that never reaches its source.
	Restore bool
	// Force restores although the formation's agents are archiving a live server.
	Force bool
	// Standby, if set, makes the restored node a hot standby. It needs PGData, and Latest as the target.
	Standby *Standby

	// Name is the result's name. It is made from the time if it is empty.
	Name string
	// Dir takes each node in a directory of the node's name.
	Dir string
	// Node is the one node to rebuild, and PGData is exactly where. They replace Dir.
	Node   NodeName
	PGData string
	// Delta reuses a stopped copy in the directory, and downloads only what differs.
	Delta bool
	// InUse are absolute paths that the recovery must refuse to overwrite.
	InUse []string

	// Hosts places nodes on other machines, which must have the tidemark command.
	Hosts map[NodeName]Host
	// SSH is the ssh command with its options. Empty means plain ssh.
	SSH []string
	// RemoteProgram is the path of tidemark on those machines, if it is not the same as
	// here and not on their PATH.
	RemoteProgram string

	// Settings change the servers' settings, by node and name. Those under "" are for all nodes.
	Settings map[NodeName]map[string]string
	// Tablespaces give new paths to tablespaces, by node and then by OID or old path.
	Tablespaces map[NodeName]map[string]string
	// Port is the first of consecutive ports, in the order of the nodes' names. Zero takes free ones.
	Port int
	// Private keeps the servers to sockets that only their own user can reach.
	Private bool
	// Reindex rebuilds the indexes that this host would sort otherwise than the source did.
	Reindex bool
	// NoStart recovers fully, and leaves the servers stopped.
	NoStart bool
	// PGBin is the directory of postgres and pg_ctl. If it is empty, they are found by major version.
	PGBin string
	// OSUser runs the servers if this process is root's. It is "postgres" if it is empty.
	OSUser string
	// Jobs is how many cores to use. Zero means all, up to 16.
	Jobs int
}

type (
	// Standby has the Primary to stream from, if any, and the Delay by which to stay behind.
	Standby = recovery.Standby
	// Host is a machine that ssh reaches: its Name, and optionally a User, a Port and the
	// Dir for its nodes.
	Host = recovery.Host

	// Plan has the TargetTime, and for each of its Nodes the backup and the WAL to replay.
	// It can be saved as JSON, and carried out later or elsewhere as a SavedPlan.
	Plan = plan.Plan
	// Recovery has the Name, the State, the TargetTime, the Nodes and the Plan of a
	// recovery, and the losses that it has Undone.
	Recovery = recovery.Result
	// RecoveredNode has a server's DSN, its PGData and PGBin, and Notes on how it differs
	// from its source.
	RecoveredNode = restore.Result
	// RecoveryState is how far a recovery has come.
	RecoveryState = recovery.State
)

// The states of a recovery.
const (
	Planned   = recovery.Planned
	Active    = recovery.Active
	Stopped   = recovery.Stopped
	Following = recovery.Following
)

// Plan returns what Recover would do, and what the nodes' hosts lack for it. It downloads
// no backup and writes no file. The options need not name a directory.
func (r *Repository) Plan(ctx context.Context, o RecoverOptions) (*Recovery, error) {
	runner, err := recovery.NewRunner(ctx, r.access())
	if err != nil {
		return nil, err
	}
	return runner.Plan(ctx, recovery.Options(o))
}

// Recover rebuilds the formation as of the target, and starts its servers. They outlive
// this process, and are the caller's to Stop and to remove: `tidemark forks`
// does not list them. A recovery that fails leaves nothing behind, unless its error is a
// *KeptError. Once it starts to write, it is in the audit trail.
func (r *Repository) Recover(ctx context.Context, o RecoverOptions) (*Recovery, error) {
	runner, err := recovery.NewRunner(ctx, r.access())
	if err != nil {
		return nil, err
	}
	runner, options, err := runner.Complete(ctx, recovery.Options(o))
	if err != nil {
		return nil, err
	}
	action := repo.ActionFork
	if options.Restore {
		action = repo.ActionRestore
	}
	trail := audit.Of(runner.Formation, r.access().Config().StateDir, runner.Log)
	begun := false
	runner.Placed = func(p *Plan, sites []recovery.Site) error {
		begun = true
		trail.Record(ctx, action, options.Name, "%s in %s", describeRecovery(options, p), catalog.Join(recovery.Places(sites)))
		return nil
	}
	result, err := runner.Run(ctx, options)
	if err != nil && begun {
		trail.Record(ctx, action, options.Name, "failed: %v", err)
	}
	return result, err
}

// describeRecovery says what is done, for the audit trail.
func describeRecovery(o recovery.Options, p *Plan) string {
	if !o.Restore {
		return "made as of " + plan.Stamp(p.TargetTime)
	}
	text := "restored as of " + plan.Stamp(p.TargetTime)
	if o.Force {
		text += ", by force,"
	}
	if o.Standby != nil {
		text += " as a standby"
	}
	return text
}
