package agent

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/monitor"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

const (
	// pollTimeout bounds one poll of the server or the repository.
	pollTimeout = 2 * time.Minute

	// reloadWindowEvery is how often the window is worked out when nothing seems to have
	// changed.
	reloadWindowEvery = 15 * time.Minute
)

// observer holds what monitoring shows. It is filled in the background, so that a scrape
// never waits for the server or the store.
type observer struct {
	started time.Time
	// opened is the node in its repository. It is nil until the repository has been opened.
	opened atomic.Pointer[repo.Node]
	// spare is set while another process holds the lease.
	spare    atomic.Bool
	failures [monitor.Tasks]atomic.Int64

	// mu guards the results of the last polls.
	mu      sync.Mutex
	archive monitor.Archive
	server  *monitor.Server
}

// snapshot returns the agent's state for monitoring. It begins with what the polls last found.
// While the agent holds the lease, it adds the shipper's progress, which is newer.
func (a *agent) snapshot() monitor.Snapshot {
	s := monitor.Snapshot{Time: time.Now(), Started: a.started, State: monitor.Starting, Interval: a.ShipInterval}
	for task := range s.Failures {
		s.Failures[task] = a.failures[task].Load()
	}
	a.mu.Lock()
	s.Archive = a.archive
	s.Server = a.server
	a.mu.Unlock()
	s.Covered = s.Window.To
	t := a.term.Load()
	if t == nil {
		if a.spare.Load() {
			s.State = monitor.Spare
		}
		return s
	}
	l := t.lease.Value()
	p := t.shipper.Progress()
	s.State = monitor.State(l.State)
	s.Problem = l.Problem
	s.Lease = new(t.lease.Health())
	if p.Covered.After(s.Covered) {
		s.Covered = p.Covered
	}
	s.Stored = max(s.Stored, p.Stored)
	// A live agent's WAL follows on from a backup, so the window reaches as far as the
	// coverage.
	if l.State == repo.Live && !s.Window.From.IsZero() {
		s.Window.To = s.Covered
	}
	for _, k := range t.keepers {
		s.Mirrors = append(s.Mirrors, monitor.Mirror{Name: k.Store.String(), State: k.State()})
	}
	return s
}

// observe polls the server and the repository until ctx ends. Each has its own goroutine,
// because either may be down while the other still answers.
func (a *agent) observe(ctx context.Context) {
	var wg sync.WaitGroup
	wg.Go(func() { a.keepPolling(ctx, a.pollServer) })
	wg.Go(func() {
		var last windowLoad
		a.keepPolling(ctx, func(ctx context.Context, node repo.Node) {
			a.pollRecords(ctx, node)
			a.pollWindow(ctx, node, &last)
		})
	})
	wg.Wait()
}

// keepPolling waits for the repository to be opened, and then calls poll again and again
// until ctx ends.
func (a *agent) keepPolling(ctx context.Context, poll func(context.Context, repo.Node)) {
	var pause time.Duration
	for clock.Sleep(ctx, pause) == nil {
		node := a.opened.Load()
		if node == nil {
			pause = 100 * time.Millisecond
			continue
		}
		limited, cancel := context.WithTimeout(ctx, pollTimeout)
		poll(limited, *node)
		cancel()
		pause = a.pollInterval()
	}
}

// pollInterval is a second for an agent that has just started, and grows with its uptime
// to 15 seconds. It is never longer than the ship interval.
func (a *agent) pollInterval() time.Duration {
	growing := max(time.Second, time.Since(a.started)/4)
	return min(growing, 15*time.Second, a.ShipInterval)
}

// pollServer reads the server's flush position and the start of the agent's slot. A server
// that cannot be reached is noted as nil.
func (a *agent) pollServer(ctx context.Context, node repo.Node) {
	var server *monitor.Server
	if conn, err := a.Backup.Source.Connect(ctx); err == nil {
		server = &monitor.Server{Flushed: conn.Flush}
		server.SlotStart, server.SlotKnown, _ = archive.ReadSlot(ctx, conn, node.SlotName())
		conn.Close()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.server = server
}

// pollRecords reads the last drill and the planned downtime. If either cannot be read, its
// previous value stays.
func (a *agent) pollRecords(ctx context.Context, node repo.Node) {
	drill, errDrill := node.Drills().Last(ctx)
	planned, errPlanned := node.InMaintenance(ctx)
	a.mu.Lock()
	defer a.mu.Unlock()
	if errDrill == nil {
		a.archive.Drill = drill
	}
	if errPlanned == nil {
		a.archive.Maintenance = planned
	}
}

// windowLoad says when the window was last worked out, and from what.
type windowLoad struct {
	time        time.Time
	fingerprint []string
}

// pollWindow works the window out again if the archive's fingerprint has changed, or if the
// last result is old. Loading a node takes many requests, so it is not done at every poll.
func (a *agent) pollWindow(ctx context.Context, node repo.Node, last *windowLoad) {
	fingerprint, err := archiveFingerprint(ctx, node)
	if err != nil {
		return
	}
	if slices.Equal(fingerprint, last.fingerprint) && time.Since(last.time) <= reloadWindowEvery {
		return
	}
	if err := a.loadWindow(ctx, node); err == nil {
		*last = windowLoad{time.Now(), fingerprint}
	}
}

// archiveFingerprint returns the names of the node's backups and the versions of its findings.
// It changes when a backup is added or expired, and after a verification.
func archiveFingerprint(ctx context.Context, node repo.Node) (fingerprint []string, err error) {
	systems, err := node.Systems(ctx)
	for _, id := range systems {
		backups, err := node.System(id).Backups().Names(ctx)
		if err != nil {
			return nil, err
		}
		_, version, _ := node.System(id).Findings().Get(ctx)
		fingerprint = append(fingerprint, backups...)
		fingerprint = append(fingerprint, string(version))
	}
	return fingerprint, err
}

// loadWindow loads the node's catalog, and notes its latest window, backup and findings.
func (a *agent) loadWindow(ctx context.Context, node repo.Node) error {
	n, err := catalog.LoadNode(ctx, node)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.archive.Window, _ = n.Window().Last()
	if branch := n.Current(); branch != nil {
		a.archive.Stored = branch.Head.Stored
		a.archive.Findings = branch.System.Findings
		a.archive.Backup = nil
		if backups := branch.System.Backups; len(backups) > 0 {
			a.archive.Backup = new(backups[len(backups)-1])
		}
	}
	return nil
}
