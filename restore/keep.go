package restore

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file keeps a replayed directory when a later step fails, for the next run to go on with.

const (
	keptFile    = workDir + "/replayed.json"
	reserveFile = workDir + "/reserve"

	// sameRequest is how long "now" or "an hour ago", typed again, goes on meaning the kept moment.
	sameRequest = 6 * time.Hour
)

// UnfinishedError is a failure after the replay. The directory is worth keeping.
type UnfinishedError struct{ Err error }

func (e *UnfinishedError) Error() string { return e.Err.Error() }
func (e *UnfinishedError) Unwrap() error { return e.Err }

// errUnforeseen is in the error for a replay whose result is not the plan's.
var errUnforeseen = errors.New("the node was not opened")

// afterReplay wraps the error of a step that comes after the replay in an UnfinishedError, if the directory
// is worth keeping.
func (n *Node) afterReplay(ctx context.Context, err error) error {
	err = explainDisk(n.explainFetch(err))
	if err == nil || ctx.Err() != nil || errors.Is(err, errUnforeseen) || n.spec.Private || n.spec.Standby != nil || n.spec.Instant != nil {
		return err
	}
	return &UnfinishedError{err}
}

// kept is what the next run needs to know of a replayed directory.
type kept struct {
	Time        time.Time          `json:"time"`
	Plan        *plan.Plan         `json:"plan"`
	Node        repo.NodeName      `json:"node"`
	Fork        bool               `json:"fork"`
	Request     string             `json:"request,omitempty"`
	Tablespaces map[wal.OID]string `json:"tablespaces,omitempty"`

	Source source         `json:"source"`
	Port   int            `json:"port"`
	Done   catalogChanges `json:"done"`
}

// catalogChanges records what has been done to a replayed directory that cannot be seen in it afterwards.
type catalogChanges struct {
	// Checked means that the prepared transactions were the plan's, before any was settled.
	Checked bool `json:"checked"`
	// StoodIn are the databases that have been given another locale.
	StoodIn []standIn `json:"stood_in,omitempty"`
	// Shut are the databases that have been made to refuse connections.
	Shut []wal.OID `json:"shut,omitempty"`
	// Libraries are those that have been taken out of the settings of roles and databases.
	Libraries []droppedLibrary `json:"libraries,omitempty"`
}

// change runs statements on the shared catalogs. The caller has added the change to n.done, which is saved
// first.
func (n *Node) change(ctx context.Context, statements ...string) error {
	if err := n.noteDone(); err != nil {
		return err
	}
	_, err := n.runShared(ctx, statements...)
	return err
}

// noteDone saves n.done in the record of a kept directory, because that record outlives even a killed
// process.
func (n *Node) noteDone() error {
	if n.kept == nil {
		return nil
	}
	return n.writeKept()
}

// reserveRoom makes sure that a disk which fills later still has room for Keep.
func (n *Node) reserveRoom() {
	const spare = 1 << 20
	// The error is ignored, because the next step finds a full disk too.
	_ = n.cluster.User.WriteScratch(n.path(reserveFile), strings.Repeat("\n", spare))
}

// Keep stops the node's server and leaves its directory for the next run. Replay must
// have succeeded, or failed with an UnfinishedError.
func (n *Node) Keep(ctx context.Context) error {
	defer n.site.unlock()
	defer func() { n.site.claimed = false }()
	_ = os.Remove(n.path(reserveFile))
	n.reserved.release()
	if err := pg.Stop(ctx, n.cluster.Dir, syscall.SIGINT); err != nil {
		return err
	}
	if err := errors.Join(n.unfinish(), n.site.sync()); err != nil {
		return err
	}
	// The next run makes its own directory for the socket.
	_ = syscall.Rmdir(n.site.sockets)
	return n.writeKept()
}

// writeKept writes the record that lets the next run go on with the directory. It keeps the time of the first
// such record.
func (n *Node) writeKept() error {
	k := kept{
		Time: time.Now(), Plan: n.spec.Plan, Node: n.spec.Node, Fork: n.spec.Fork, Request: n.spec.Request,
		Tablespaces: n.site.mapped, Source: n.source, Port: n.port, Done: n.done,
	}
	if n.kept != nil {
		k.Time = n.kept.Time
	}
	data, err := json.Marshal(k)
	if err != nil {
		return err
	}
	return n.cluster.User.WriteFile(n.path(keptFile), data)
}

// isKept reports whether an earlier run has left a replayed directory to be finished.
func isKept(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, keptFile))
	return err == nil
}

// findKept checks whether an earlier run has replayed the directory for this same recovery, and if so takes
// over its state.
func (n *Node) findKept() {
	data, err := smallfile.Read(n.path(keptFile), smallfile.Document)
	if err != nil || n.spec.Standby != nil || n.spec.Private || n.spec.Instant != nil {
		return
	}
	var k kept
	if json.Unmarshal(data, &k) != nil || k.Plan == nil || k.Plan.Check(n.system.Repo) != nil {
		return
	}
	switch {
	case k.Node != n.spec.Node, k.Fork != n.spec.Fork, k.Plan.Formation != n.spec.Plan.Formation, !maps.Equal(k.Tablespaces, n.site.mapped):
		// The directory was kept for a different recovery.
	case sameStops(k.Plan, n.spec.Plan):
		n.kept = &k
		n.foresight.Resumes = true
		n.site.replayed = true
		n.source.Files = k.Source.Files
		n.source.Backup = k.Source.Backup
		n.done = k.Done
	case k.Request != "" && k.Request == n.spec.Request && time.Since(k.Time) < sameRequest:
		n.foresight.Earlier = k.Plan
	}
}

// sameStops reports whether two plans give the same data.
func sameStops(a, b *plan.Plan) bool {
	return a.Alone == b.Alone && slices.EqualFunc(a.Nodes, b.Nodes, func(x, y plan.Node) bool {
		return x.Name == y.Name && x.System == y.System && x.Backup == y.Backup && x.Timeline == y.Timeline &&
			x.Stop == y.Stop && x.NewTimeline == y.NewTimeline && slices.Equal(x.InDoubt, y.InDoubt) && reflect.DeepEqual(x.Partial, y.Partial)
	})
}

// resume takes the place of the download and the replay for a kept directory.
func (n *Node) resume(ctx context.Context) error {
	if err := n.configure(ctx); err != nil {
		return err
	}
	return n.fitOrigins()
}
