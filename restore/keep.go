package restore

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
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
	keptFile = workDir + "/replayed.json"

	// sameRequest is how long "now" or "an hour ago", typed again, goes on meaning the kept moment.
	sameRequest = 6 * time.Hour
)

// UnfinishedError is a failure after the replay. The directory is worth keeping.
type UnfinishedError struct{ Err error }

func (e *UnfinishedError) Error() string { return e.Err.Error() }
func (e *UnfinishedError) Unwrap() error { return e.Err }

// errUnforeseen is in the error for a replay whose result is not the plan's.
var errUnforeseen = errors.New("the node was not opened")

// afterReplay wraps the error of a step that comes after the replay.
func (n *Node) afterReplay(ctx context.Context, err error) error {
	err = explainDisk(err)
	if err == nil || ctx.Err() != nil || errors.Is(err, errUnforeseen) || n.spec.Private || n.spec.Standby != nil {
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

	Source source `json:"source"`
	Port   int    `json:"port"`
	Done   done   `json:"done"`
}

// done is what has been changed in a replayed directory, and cannot be seen in it.
type done struct {
	// Checked means that the prepared transactions were the plan's, before any was settled.
	Checked bool `json:"checked"`
	// StoodIn are the databases that have been given another locale.
	StoodIn []standIn `json:"stood_in,omitempty"`
}

// Keep stops the node's server and leaves its directory for the next run. Replay must
// have succeeded, or failed with an UnfinishedError.
func (n *Node) Keep(ctx context.Context) error {
	defer n.site.unlock()
	n.reserved.release()
	if err := pg.Stop(ctx, n.cluster.Dir, syscall.SIGINT); err != nil {
		return err
	}
	if err := errors.Join(n.unfinish(), n.site.sync()); err != nil {
		return err
	}
	_ = syscall.Rmdir(n.site.sockets) // the next run makes its own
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

func isKept(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, keptFile))
	return err == nil
}

// findKept looks whether the directory has been replayed for this very recovery.
func (n *Node) findKept() {
	data, err := smallfile.Read(n.path(keptFile), smallfile.Document)
	if err != nil || n.spec.Standby != nil || n.spec.Private {
		return
	}
	var k kept
	if json.Unmarshal(data, &k) != nil || k.Plan == nil || k.Plan.Check(n.system.Repo) != nil {
		return
	}
	switch {
	case k.Node != n.spec.Node, k.Fork != n.spec.Fork, k.Plan.Formation != n.spec.Plan.Formation, !maps.Equal(k.Tablespaces, n.site.mapped):
	case sameStops(k.Plan, n.spec.Plan):
		n.kept, n.foresight.Resumes = &k, true
		n.site.replayed = true
	case k.Request != "" && k.Request == n.spec.Request && time.Since(k.Time) < sameRequest:
		n.foresight.Earlier = k.Plan
	}
}

// sameStops reports whether two plans give the same data.
func sameStops(a, b *plan.Plan) bool {
	return a.Alone == b.Alone && slices.EqualFunc(a.Nodes, b.Nodes, func(x, y plan.Node) bool {
		return x.Name == y.Name && x.System == y.System && x.Backup == y.Backup && x.Timeline == y.Timeline &&
			x.Stop == y.Stop && x.NewTimeline == y.NewTimeline && slices.Equal(x.InDoubt, y.InDoubt)
	})
}

// resume stands in for the download and the replay.
func (n *Node) resume(ctx context.Context) error {
	n.source.Files = n.kept.Source.Files
	n.source.Backup = n.kept.Source.Backup
	n.done = n.kept.Done
	if err := n.configure(ctx); err != nil {
		return err
	}
	return n.fitOrigins()
}
