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
	// lookLimit bounds one look at the server or the repository for monitoring.
	lookLimit = 2 * time.Minute

	// recountEvery is how often the window is worked out when nothing has changed it.
	recountEvery = 15 * time.Minute
)

// observer keeps what monitoring shows, so that a scrape waits for nothing.
type observer struct {
	started  time.Time
	opened   atomic.Pointer[repo.Node]
	spare    atomic.Bool
	failures [monitor.Tasks]atomic.Int64

	mu      sync.Mutex
	archive monitor.Archive
	server  *monitor.Server
}

// snapshot is the agent as monitoring sees it.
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
	if l.State == repo.Live && !s.Window.From.IsZero() {
		s.Window.To = s.Covered
	}
	for _, k := range t.keepers {
		s.Mirrors = append(s.Mirrors, monitor.Mirror{Name: k.Store.String(), State: k.State()})
	}
	return s
}

// observe looks at the server and at the repository until ctx ends. Either may be
// down while the other has something to tell.
func (a *agent) observe(ctx context.Context) {
	var recounted time.Time
	var seen []string
	looks := []func(context.Context, repo.Node){a.lookAtServer, func(ctx context.Context, node repo.Node) {
		a.lookAtRecords(ctx, node)
		if marks, err := changes(ctx, node); err == nil && (!slices.Equal(marks, seen) || time.Since(recounted) > recountEvery) && a.recount(ctx, node) == nil {
			seen = marks
			recounted = time.Now()
		}
	}}
	var wg sync.WaitGroup
	for _, look := range looks {
		wg.Go(func() {
			for pause := time.Duration(0); ; {
				if clock.Sleep(ctx, pause) != nil {
					return
				}
				pause = 100 * time.Millisecond
				if node := a.opened.Load(); node != nil {
					ctx, cancel := context.WithTimeout(ctx, lookLimit)
					look(ctx, *node)
					cancel()
					pause = min(a.ShipInterval, 15*time.Second, max(time.Second, time.Since(a.started)/4))
				}
			}
		})
	}
	wg.Wait()
}

func (a *agent) lookAtServer(ctx context.Context, node repo.Node) {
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

func (a *agent) lookAtRecords(ctx context.Context, node repo.Node) {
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

// changes returns what differs whenever the window or the last backup may have.
func changes(ctx context.Context, node repo.Node) (marks []string, err error) {
	systems, err := node.Systems(ctx)
	for _, id := range systems {
		backups, err := node.System(id).Backups().Names(ctx)
		if err != nil {
			return nil, err
		}
		_, version, _ := node.System(id).Findings().Get(ctx)
		marks = append(append(marks, backups...), string(version))
	}
	return marks, err
}

func (a *agent) recount(ctx context.Context, node repo.Node) error {
	n, err := catalog.LoadNode(ctx, node)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.archive.Window, _ = n.Window().Last()
	if line := n.Current(); line != nil {
		a.archive.Stored = line.Head.Stored
		a.archive.Findings = line.System.Findings
		a.archive.Backup = nil
		if backups := line.System.Backups; len(backups) > 0 {
			a.archive.Backup = new(backups[len(backups)-1])
		}
	}
	return nil
}
