package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

const (
	pollEvery = 200 * time.Millisecond

	// publishLimit bounds the wait for the parent's repository, which a fork does not depend on.
	publishLimit = 5 * time.Second
)

// The hidden commands by which the program works in the background.
const (
	JobCommand   = "fork-job"
	TimerCommand = "fork-timer"
)

// Manager keeps the forks that are recorded in one directory.
type Manager struct {
	Dir string
	// Program is the tidemark command, which is run for work in the background.
	Program string
	// Passphrase is the one that was given directly, if any. No record holds it, so a
	// process in the background gets it in its environment.
	Passphrase string
	Log        *slog.Logger

	// CarryBack returns the commands that bring back what a fork stops before the drop of.
	CarryBack func(*recovery.Result) []string
}

func (m *Manager) registry() registry { return registry(m.Dir) }

// Filter chooses forks by their parent.
type Filter func(audit.Parent) bool

// List returns the forks that are recorded here, oldest first.
func (m *Manager) List(filter Filter) []Fork {
	records, damage := m.registry().all()
	if damage != nil {
		m.Log.Warn(damage.Error())
	}
	forks := []Fork{}
	for _, rec := range records {
		if filter(rec.Parent) {
			forks = append(forks, m.registry().view(rec))
		}
	}
	return forks
}

// WithOthers adds the formation's forks that other hosts and users have made, as
// far as they could write to its repository.
func WithOthers(ctx context.Context, f repo.Formation, own []Fork) ([]Fork, error) {
	entries, err := repo.Forks[Fork](f).All(ctx)
	for _, e := range entries {
		if e.Damage == nil && e.Value.ID != "" && !slices.ContainsFunc(own, func(o Fork) bool { return o.ID == e.Value.ID }) {
			e.Value.Elsewhere = true
			own = append(own, e.Value)
		}
	}
	slices.SortStableFunc(own, func(a, b Fork) int { return a.Created.Compare(b.Created) })
	return own, err
}

// ErrNoFork means that no fork has the name.
var ErrNoFork = errors.New("there is no fork")

// Find returns the fork of a name or an ID. A fork that still exists is preferred to those
// that have ended, and one made here to those made elsewhere.
func Find(forks []Fork, name string) (Fork, error) {
	var names []string
	var named, live []Fork
	for _, f := range forks {
		names = append(names, f.Name)
		if f.Name == name || f.ID == name {
			named = append(named, f)
			if !f.State.Ended() {
				live = append(live, f)
			}
		}
	}
	if own := slices.DeleteFunc(slices.Clone(live), func(f Fork) bool { return f.Elsewhere }); len(own) > 0 {
		live = own
	}
	switch {
	case len(live) > 1:
		return Fork{}, fmt.Errorf("several forks are named %q; narrow it with --repo and --formation, or use an ID from `tidemark forks list --json`, such as %s", name, live[0].ID)
	case len(live) == 1:
		return live[0], nil
	case len(named) > 0:
		return named[len(named)-1], nil
	case len(names) > 0:
		return Fork{}, fmt.Errorf("%w %q; did you mean %q? `tidemark forks list` shows them", ErrNoFork, name, human.Nearest(name, names))
	}
	return Fork{}, fmt.Errorf("%w %q; records are kept for each user and host, so check those and --state-dir", ErrNoFork, name)
}

// Await follows a fork until no one is working on it, showing each new reading.
func (m *Manager) Await(ctx context.Context, id string, show func(Fork)) (Fork, error) {
	for {
		rec, err := m.registry().read(id)
		if err != nil {
			return Fork{}, err
		}
		f := m.registry().view(rec)
		show(f)
		if f.Orphaned || !f.State.Making() && f.State != Disabling {
			return f, nil
		}
		if err := clock.Sleep(ctx, pollEvery); err != nil {
			return f, err
		}
	}
}

// spawn starts a hidden command in the background. The new process inherits a lock that
// this one holds, so the fork never looks abandoned in between.
func (m *Manager) spawn(command, id string, held *os.File) error {
	log, err := os.OpenFile(m.registry().path(id, logFile), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(m.Program, command, "--state-dir", m.Dir, "--config", "", id) //nolint:noctx // it outlives this process
	cmd.Stdout = log
	cmd.Stderr = log
	cmd.ExtraFiles = []*os.File{held}
	cmd.Dir = "/"
	if m.Passphrase != "" {
		cmd.Env = append(os.Environ(), "TIDEMARK_PASSPHRASE="+m.Passphrase)
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start %s in the background: %w", m.Program, err)
	}
	// The process reports its outcome in the fork's record. Waiting only reaps it.
	go func() { _ = cmd.Wait() }()
	return nil
}

// inheritedLock returns the lock that spawn passed on. The servers that this process starts
// must not inherit it in turn, or they would hold it for as long as they run.
func inheritedLock() *os.File {
	const first = 3
	syscall.CloseOnExec(first)
	return os.NewFile(first, "lock")
}

// access returns the way to the repository that a recorded fork is made from.
func (m *Manager) access(rec *record) (*access.Access, error) {
	return access.Decode(rec.Order.Access, access.Config{Passphrase: m.Passphrase, StateDir: m.Dir, Program: m.Program, Log: m.Log})
}

// openParent opens that repository.
func (m *Manager) openParent(ctx context.Context, rec *record) (recovery.Runner, error) {
	a, err := m.access(rec)
	if err != nil {
		return recovery.Runner{}, err
	}
	f, err := a.Formation(ctx)
	if err != nil {
		return recovery.Runner{}, err
	}
	if f.Repo.ID() != rec.Parent.RepositoryID {
		return recovery.Runner{}, fmt.Errorf("%s is now another repository", f.Repo)
	}
	return recovery.RunnerOf(a, f.Repo.Formation(rec.Parent.Formation)), nil
}

// publish writes a fork's new state to its parent's repository, so that other hosts can list
// it, and drops the holds of one that has ended or is full. It adds an action to the audit trail unless the detail is empty. It opens the
// repository if r is nil. Failures are ignored, since the fork itself is not affected.
func (m *Manager) publish(ctx context.Context, rec *record, r *repo.Repo, action repo.Action, detail string) {
	if rec.Kind == Drill {
		// A drill stores its own result instead.
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), publishLimit)
	defer cancel()
	if r == nil {
		if parent, err := m.openParent(ctx, rec); err == nil {
			r = parent.Formation.Repo
		}
	}
	view := m.registry().view(rec)
	if r != nil {
		published := repo.Forks[Fork](r.Formation(rec.Parent.Formation)).Record(rec.ID)
		if rec.State.Ended() {
			_ = published.End(ctx)
		} else {
			_ = published.Set(ctx, view.withoutConditions())
		}
	}
	if rec.Instant && (rec.State.Ended() || rec.State == Active && !view.Filling()) {
		m.releaseHolds(ctx, rec, r)
	}
	if detail != "" {
		audit.Trail{Parent: rec.Parent, Repo: r, Dir: m.Dir, Log: m.Log}.Record(ctx, action, rec.Name, "%s", detail)
	}
}
