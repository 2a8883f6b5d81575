// Package restore rebuilds one node from its plan: files, configuration and
// replay. The server stays closed until its caller opens it.
package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const loopback = "127.0.0.1"

// Spec says where and how to rebuild a node. It can be sent to another host.
type Spec struct {
	Plan *plan.Plan
	Node repo.NodeName
	Dir  string

	// Fork makes the node a copy, which is detached from its source.
	Fork bool
	// Name is the name of the fork or the restore.
	Name string
	// ID marks the directory as this recovery's.
	ID string

	// Private lets only the server's own user in, as a superuser, by a socket.
	Private bool
	// Scratch is for a private node that Node.Scratch rebuilds. Relations is about how many
	// its database has.
	Scratch   bool
	Relations int
	// Standby, if set, leaves the node in recovery, to follow its primary.
	Standby *Standby
	// Instant, if set, opens a fork before its relations are downloaded.
	Instant *Instant `json:",omitempty"`

	PGBin  string
	OSUser string
	Jobs   int

	// Port is the port to listen on, or zero for any free one.
	Port int
	// Address is where other hosts reach this one, if any must.
	Address  string
	Settings []pgconf.Setting
	// Tablespaces maps a tablespace's OID or source directory to a new directory.
	Tablespaces map[string]string

	// Delta keeps the pages that the directory already has right.
	Delta bool
	// InUse are paths that the command depends on, which it must not overwrite.
	InUse []string

	// Reindex rebuilds the indexes that this host would sort differently, and replaces a database's locale if
	// it is missing.
	Reindex bool
	// Neighbours is how many other nodes share the host's memory.
	Neighbours int
	// Request is the target as it was typed, if the same words mean another moment later.
	Request string
}

// Node is a node being rebuilt. Its steps are Prepare, Replay, Detach and Open.
// Until Open, the directory cannot be started by mistake.
type Node struct {
	spec       Spec
	plan       plan.Node
	system     repo.System
	sourceInfo repo.SourceInfo
	cluster    pg.Cluster
	progress   progress.Func

	source    source
	foresight Foresight
	kept      *kept // nil unless an earlier run has replayed the directory

	port      int
	reserved  *reservation
	site      *site
	config    configuration
	host      string // the host that clients connect to
	socketDir string
	origins   int // the configured limit on replication origins

	databases    []database
	superusers   []string // the superusers that may log in, oldest first
	rolePreloads []string // the settings of roles and databases that load libraries
	done         catalogChanges
	finished     bool // whether the directory's unfinished mark has been removed

	daemon   *instant.Launched // an instant fork's, once it is mounted
	released bool              // whether the daemon has been told to outlive this process

	notes       []string
	differences []Difference
}

// Report is a node's address and Citus metadata, which are known once it has replayed.
type Report struct {
	Address citus.Address
	Citus   []citus.State
}

// Result is how to reach a rebuilt node.
type Result struct {
	Name   repo.NodeName `json:"name"`
	PGData string        `json:"pgdata"`
	Host   string        `json:"host"`
	Port   int           `json:"port"`
	DSN    string        `json:"dsn"`

	User       string `json:"user"`        // the role in the DSN
	SourceHost string `json:"source_host"` // where the node was when it was backed up
	SourcePort int    `json:"source_port"`

	Socket   string       `json:"socket_directory,omitempty"`
	PGBin    string       `json:"pg_bin"`
	OSUser   string       `json:"os_user"`
	Timeline wal.Timeline `json:"timeline"`
	Prepared []wal.GID    `json:"prepared,omitempty"` // the transactions left for their transaction manager
	// Notes include the messages of the Differences.
	Notes       []string     `json:"notes,omitempty"`
	Differences []Difference `json:"differences,omitempty"`
	// Fill is set for an instant fork, and says how much of it is on the disk.
	Fill *instant.Fill `json:"fill,omitempty"`
}

// newNode finds the node's part of the plan and a PostgreSQL installation for it, and reads what is known of
// its source.
func newNode(ctx context.Context, r *repo.Repo, spec Spec) (*Node, error) {
	at := slices.IndexFunc(spec.Plan.Nodes, func(n plan.Node) bool { return n.Name == spec.Node })
	if at < 0 {
		return nil, fmt.Errorf("the plan has no node %q", spec.Node)
	}
	n := &Node{spec: spec, plan: spec.Plan.Nodes[at]}
	n.system = r.Formation(spec.Plan.Formation).Node(spec.Node).System(n.plan.System)
	n.spec.Jobs = cmp.Or(spec.Jobs, min(runtime.GOMAXPROCS(0), 16))
	if spec.Scratch && spec.Jobs == 0 {
		// Scratch copies are made in pairs, which share the cores and the memory of one recovery.
		n.spec.Jobs = min(max(n.spec.Jobs/2, 1), 2)
	}

	user, err := pg.FindUser(spec.OSUser)
	if err != nil {
		return nil, err
	}
	if n.cluster.Install, err = pg.FindInstall(ctx, n.plan.Version, spec.PGBin, user); err != nil {
		return nil, err
	}
	if n.sourceInfo, err = n.system.SourceInfo(n.plan.Backup).Need(ctx); err != nil {
		return nil, err
	}
	return n, n.readSource(ctx)
}

// Prepare checks that the node can be rebuilt as specified, and changes nothing.
func Prepare(ctx context.Context, r *repo.Repo, spec Spec, report progress.Func) (*Node, error) {
	n, err := newNode(ctx, r, spec)
	if err != nil {
		return nil, err
	}
	n.progress = report
	if spec.Standby == nil {
		if err := pg.CheckName(); err != nil {
			return nil, err
		}
	}
	if spec.Instant != nil {
		if err := spec.Instant.Check(); err != nil {
			return nil, fmt.Errorf("%w; a fork without --instant needs no such thing", err)
		}
	}
	if n.cluster.Dir, err = filepath.Abs(spec.Dir); err != nil {
		return nil, err
	}
	if n.site, err = n.survey(ctx); err != nil {
		return nil, err
	}
	n.findKept()
	n.foresight.Disks = n.foreseeDisks(ctx)
	if n.foresight.Differences, err = n.foreseeDifferences(ctx); err != nil {
		return nil, err
	}
	user := n.cluster.User
	program, _ := spec.Standby.program()
	if spec.Standby != nil && !user.Can(ctx, "-x", program) {
		return nil, fmt.Errorf("a standby fetches its WAL with %s, which user %s cannot run; install tidemark where every user can, as in /usr/local/bin", program, user.Name)
	}
	if owner, _ := Owner(n.cluster.Dir); owner != "" && owner == spec.ID {
		// The server of an earlier attempt may still have the port.
		if err := pg.Stop(ctx, n.cluster.Dir, syscall.SIGQUIT); err != nil {
			return nil, err
		}
	}
	if n.reserved, err = reserve(ctx, spec.Port); err != nil {
		return nil, err
	}
	n.port = n.reserved.port
	return n, nil
}

// report passes the node's progress to the caller.
func (n *Node) report(phase progress.Phase, done, total int64) {
	n.progress(progress.Update{Node: string(n.spec.Node), Phase: phase, Done: done, Total: total})
}

// notef adds a note to the result.
func (n *Node) notef(format string, args ...any) {
	n.notes = append(n.notes, fmt.Sprintf(format, args...))
}

// path returns a path within the data directory.
func (n *Node) path(parts ...string) string {
	return filepath.Join(append([]string{n.cluster.Dir}, parts...)...)
}

// BackupError means that the planned backup cannot be used, though another might.
type BackupError struct {
	Backup repo.BackupID
	Err    error
}

func (e *BackupError) Error() string { return fmt.Sprintf("backup %s: %v", e.Backup, e.Err) }
func (e *BackupError) Unwrap() error { return e.Err }

// Replay lays down the files, replays to the planned stop, checks that it was
// reached, and settles the transactions that were in doubt there.
func (n *Node) Replay(ctx context.Context) (Report, error) {
	if err := n.site.claim(ctx); err != nil {
		return Report{}, explainDisk(err)
	}
	if n.spec.Standby != nil {
		err := n.restoreBackup(ctx)
		if err == nil {
			err = n.standBy(ctx)
		}
		return Report{}, explainDisk(err)
	}
	if n.kept == nil {
		if err := n.rebuild(ctx); err != nil {
			return Report{}, explainDisk(n.explainFetch(err))
		}
	} else if err := n.resume(ctx); err != nil {
		return Report{}, err
	}
	n.report(progress.Detach, 0, 0)
	states, err := n.settle(ctx)
	return Report{Address: citus.Address{Host: n.host, Port: n.port}, Citus: states}, n.afterReplay(ctx, err)
}

// rebuild downloads the backup and replays the WAL.
func (n *Node) rebuild(ctx context.Context) error {
	feed, err := n.startFeed(ctx)
	if err != nil {
		return err
	}
	defer feed.stop()
	if err := n.restoreBackup(ctx); err != nil {
		return err
	}
	if err := n.mount(ctx); err != nil {
		return err
	}
	if err := n.replay(ctx, feed); err != nil {
		return err
	}
	n.reserveRoom()
	return n.fitOrigins()
}

// restoreBackup downloads the backup's files, checks them against the archive, and works out the
// configuration.
func (n *Node) restoreBackup(ctx context.Context) error {
	if err := n.restoreFiles(ctx); errors.Is(err, repo.ErrDamaged) {
		return &BackupError{n.plan.Backup, err}
	} else if err != nil {
		return err
	}
	if err := n.checkControl(ctx); err != nil {
		return err
	}
	return n.configureFromFiles(ctx)
}

// Detach points the node's Citus metadata at the given addresses, switches off
// whatever would reach the source, and makes the directory durable.
func (n *Node) Detach(ctx context.Context, addresses citus.Addresses) error {
	if n.spec.Standby != nil {
		return explainDisk(n.site.sync())
	}
	if err := n.detach(ctx, addresses); err != nil {
		return n.afterReplay(ctx, err)
	}
	if err := n.recordOrigin(); err != nil {
		return n.afterReplay(ctx, err)
	}
	if n.daemon != nil {
		if err := instant.Sync(n.cluster.Dir); err != nil {
			return n.afterReplay(ctx, err)
		}
	}
	return n.afterReplay(ctx, n.site.sync())
}

// Open makes the directory a finished one, and starts its server if asked to.
func (n *Node) Open(ctx context.Context, start bool) (Result, error) {
	err := n.releaseDaemon(ctx)
	switch {
	case err != nil:
	case start:
		n.report(progress.Start, 0, 0)
		err = n.start(ctx)
	case n.spec.Standby != nil:
		// A standby gets no trial, because a trial would begin its replay.
		err = n.finish()
	default:
		if err = n.fitByTrials(ctx); err == nil {
			err = n.finish()
		}
	}
	n.reserved.handOver()
	if start && n.spec.Standby != nil {
		err = n.awaitStandby(ctx, err)
	}
	if err == nil {
		err = n.startFilling()
	}
	if err != nil {
		return Result{}, n.afterReplay(ctx, err)
	}
	return n.result(), nil
}

// result says how to reach the node, and how it differs from its source.
func (n *Node) result() Result {
	host := n.host
	user := n.sourceInfo.User
	if n.sourceInfo.Socket && n.spec.Address == "" || n.config.ownerOnly {
		host = n.socketDir
	}
	if (n.spec.Private || n.config.ownerOnly) && len(n.superusers) > 0 {
		user = n.superusers[0]
	}
	r := Result{
		Name: n.spec.Node, PGData: n.cluster.Dir, Host: host, Port: n.port, Socket: n.socketDir,
		PGBin: n.cluster.Bin, OSUser: n.cluster.User.Name, Timeline: n.plan.NewTimeline, Notes: n.notes, Differences: n.differences,
		DSN: pg.URL(host, n.port, user, n.defaultDatabase()), User: user, SourceHost: n.sourceInfo.Host, SourcePort: n.sourceInfo.Port,
	}
	if n.spec.Standby != nil {
		r.Timeline = n.plan.Timeline
	}
	if n.spec.Instant != nil {
		r.Fill = new(instant.Inspect(n.cluster.Dir))
	}
	for _, d := range n.differences {
		r.Notes = append(r.Notes, d.Message)
	}
	for _, d := range n.databases {
		r.Prepared = append(r.Prepared, d.left...)
	}
	return r
}

// defaultDatabase returns the database to name in the DSN.
func (n *Node) defaultDatabase() string {
	open := slices.DeleteFunc(slices.Clone(n.databases), func(d database) bool { return !d.Open })
	if len(open) == 0 {
		// A standby's databases are not surveyed.
		return cmp.Or(n.sourceInfo.Database, "postgres")
	}
	for _, want := range []string{n.sourceInfo.Database, "postgres", "template1"} {
		if slices.ContainsFunc(open, func(d database) bool { return string(d.Name) == want }) {
			return want
		}
	}
	return string(open[0].Name)
}

// Discard stops the node's server and removes what was made for it. It may be
// called after any step.
func (n *Node) Discard(ctx context.Context) error {
	if n.kept != nil && n.site.claimed {
		return n.Keep(ctx)
	}
	n.reserved.release()
	defer n.dropHold(ctx)
	return n.site.discard(ctx)
}

// Release gives up a node that was only prepared, or is open.
func (n *Node) Release() { n.reserved.release() }
