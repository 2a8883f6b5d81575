package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

var errCancelled = errors.New("the fork was deleted while it was being made")

// Job makes one recorded fork. It holds the fork's work lock, so no other process does.
type Job struct {
	manager *Manager
	id      string
	// lock is the fork's work lock.
	lock *os.File

	runner  recovery.Runner
	options recovery.Options
	// recorded is set once the record says that the fork is active.
	recorded bool

	mu     sync.Mutex
	phases map[repo.NodeName][]Phase
}

// ActiveID returns the fork's ID once Run has recorded it as active, which a full disk can prevent.
func (j *Job) ActiveID() string {
	if !j.recorded {
		return ""
	}
	return j.id
}

// Detach has another process make the fork.
func (j *Job) Detach(ctx context.Context) (Fork, error) {
	defer j.lock.Close()
	m := j.manager
	if err := m.spawn(JobCommand, j.id, j.lock); err != nil {
		return Fork{}, j.fail(ctx, nil, err)
	}
	rec, err := m.registry().read(j.id)
	return m.registry().view(rec), err
}

// RunDetached makes a recorded fork, in the process that Detach has started.
func (m *Manager) RunDetached(ctx context.Context, id string, report progress.Func) error {
	j := &Job{manager: m, id: id, lock: inheritedLock()}
	rec, err := m.registry().read(id)
	if err != nil {
		return err
	}
	// Opening the repository can take a while, so the job shows at once that it is alive.
	// If this write fails, Run soon makes another.
	_ = m.registry().writeHeartbeat(id, heartbeat{Holder: lease.Self(), Renewed: time.Now()})
	if j.options, err = rec.Order.Options.load(); err != nil {
		return j.fail(ctx, nil, err)
	}
	if j.runner, err = m.openParent(ctx, rec); err != nil {
		return j.fail(ctx, nil, err)
	}
	j.runner.Resume = rec.Plan
	j.runner.Progress = report
	_, err = j.Run(ctx)
	return err
}

// Run makes the fork in this process.
func (j *Job) Run(ctx context.Context) (*recovery.Result, error) {
	m := j.manager
	parent := j.runner.Formation.Repo
	defer j.lock.Close()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	j.phases = map[repo.NodeName][]Phase{}
	stopRenewing := j.keepRenewing(cancel)
	runner := j.runner
	runner.ID = j.id
	runner.Progress = func(u progress.Update) {
		j.advance(u)
		j.runner.Progress(u)
	}
	runner.Placed = func(p *plan.Plan, sites []recovery.Site) error { return j.place(ctx, parent, p, sites) }

	var result *recovery.Result
	err := j.awaitTurn(ctx)
	if err == nil {
		result, err = runner.Run(ctx, j.options)
	}
	j.endPhases(err == nil)
	stopRenewing()
	if err != nil {
		return nil, j.fail(ctx, parent, err)
	}
	rec, err := m.registry().update(ctx, j.id, func(rec *record) error {
		if !rec.State.Making() {
			return errCancelled
		}
		for i, n := range result.Nodes {
			rec.Nodes[i].Result = n
		}
		rec.State = Active
		rec.Stopped = j.options.NoStart
		rec.Plan = nil
		rec.Undone = result.Undone
		if len(rec.Undone) > 0 {
			rec.CarryBack = m.CarryBack(result)
		}
		return nil
	})
	if errors.Is(err, errCancelled) {
		return nil, err
	} else if err != nil {
		// The copy is there and is worth more than its record, so this is not a failure.
		m.Log.Warn("the fork is made, and could not be recorded as active", "error", err)
		return result, nil
	}
	j.recorded = true
	m.publish(ctx, rec, parent, repo.ActionFork, "")
	if err := m.ensureTimer(ctx, rec); err != nil {
		m.Log.Warn("only `tidemark forks reconcile` will delete the fork when its time is up", "error", err)
	}
	return result, nil
}

// Withdraw takes a fork off the list if it failed before it had a place. It is for a caller that
// has shown the error to the user already.
func (j *Job) Withdraw(ctx context.Context) {
	registry := j.manager.registry()
	// If this fails, the fork only stays listed as failed.
	_ = registry.locked(ctx, func() error {
		if rec, err := registry.read(j.id); err != nil || rec.State != CreateFailed || rec.TargetTime != nil {
			return err
		}
		return os.RemoveAll(registry.path(j.id))
	})
}

// fail records why the fork was not made, and returns that cause. It removes the fork's files if
// they are all on this host and no later attempt can build on them.
func (j *Job) fail(ctx context.Context, r *repo.Repo, cause error) error {
	rec, err := j.manager.registry().update(ctx, j.id, func(rec *record) error {
		if !rec.State.Making() {
			return errCancelled
		}
		rec.State = CreateFailed
		rec.Error = strings.ReplaceAll(cause.Error(), "\n", "; ")
		rec.Plan = nil
		var kept *recovery.KeptError
		rec.Kept = errors.As(cause, &kept)
		return nil
	})
	if err == nil && len(rec.Sites) > 0 {
		j.manager.publish(ctx, rec, r, repo.ActionFork, "failed: "+rec.Error)
		if !rec.keepsFiles() && !slices.ContainsFunc(rec.Sites, func(s recovery.Site) bool { return s.Host != nil }) {
			// If this fails, Reconcile removes the files later.
			_ = j.manager.clean(context.WithoutCancel(ctx), rec)
		}
	}
	return cause
}

// awaitTurn waits until fewer of the parent's forks are ahead of this one than its limit.
func (j *Job) awaitTurn(ctx context.Context) error {
	registry := j.manager.registry()
	errNotYet := errors.New("not yet")
	for logged := false; ; logged = true {
		var ahead []string
		_, err := registry.update(ctx, j.id, func(rec *record) error {
			all, _ := registry.all()
			ahead = j.manager.ahead(rec, all)
			if !rec.Admitted && len(ahead) >= rec.Order.Limit {
				return errNotYet
			}
			rec.Admitted = true
			return nil
		})
		if !errors.Is(err, errNotYet) {
			return err
		}
		if !logged {
			j.manager.Log.Info("waiting for a turn", "behind", strings.Join(ahead, ", "))
		}
		if err := clock.Sleep(ctx, pollEvery); err != nil {
			return err
		}
	}
}

// place records where the nodes go, before anything is written there.
func (j *Job) place(ctx context.Context, r *repo.Repo, p *plan.Plan, sites []recovery.Site) error {
	var replaced []*record
	rec, err := j.manager.registry().update(ctx, j.id, func(rec *record) (err error) {
		if !rec.State.Making() {
			return errCancelled
		}
		rec.State = Cloning
		rec.Plan = p
		rec.TargetTime = &p.TargetTime
		rec.Nodes = make([]Node, len(sites))
		for i, s := range sites {
			if at := slices.IndexFunc(rec.Sites, func(old recovery.Site) bool { return samePlace(old, s) }); at >= 0 {
				// The directories that an earlier attempt made must be removed with the fork too.
				sites[i].Made = append(sites[i].Made, rec.Sites[at].Made...)
			}
			rec.Nodes[i].Name = s.Node
			rec.Nodes[i].PGData = s.Dir
			if s.Host != nil {
				rec.Nodes[i].Machine = s.Host.Name
			}
		}
		rec.Sites = sites
		replaced, err = j.manager.supersede(rec)
		return err
	})
	if err != nil {
		return err
	}
	for _, old := range replaced {
		j.manager.publish(ctx, old, nil, repo.ActionDelete, "")
	}
	verb := "made"
	if rec.Attempts > 0 {
		verb = "resumed"
	}
	j.manager.publish(ctx, rec, r, repo.ActionFork, fmt.Sprintf("%s as of %s in %s", verb, plan.Stamp(p.TargetTime), strings.Join(recovery.Places(sites), ", ")))
	return nil
}

// keepRenewing holds the job's lease, and cancels the job when its fork is deleted.
func (j *Job) keepRenewing(cancel context.CancelCauseFunc) (stop func()) {
	registry := j.manager.registry()
	self := lease.Self()
	renew := func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		for _, phases := range j.phases {
			if last := &phases[len(phases)-1]; !last.Finished {
				last.Seconds = time.Since(last.Started).Seconds()
			}
		}
		// A failed write does no harm, since the next one follows shortly.
		_ = registry.writeHeartbeat(j.id, heartbeat{Holder: self, Renewed: time.Now(), Phases: j.phases})
	}
	ctx, stopped := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for renew(); clock.Sleep(ctx, pollEvery) == nil; renew() {
			if rec, err := readJSON[struct{ State State }](registry.path(j.id, recordFile)); err == nil && !rec.State.Making() {
				cancel(errCancelled)
			}
		}
		// The last heartbeat names no process, since the ID may soon be another's.
		self = repo.Process{}
		renew()
	})
	return func() {
		stopped()
		wg.Wait()
	}
}
