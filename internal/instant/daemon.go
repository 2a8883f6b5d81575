package instant

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file has the daemon's life, from its mounts to its end.

const (
	tick = 100 * time.Millisecond

	// serverPatience is how long a daemon that is told to end goes on serving a server. At a shutdown of
	// the host both are told at once, and the server has a checkpoint to write.
	serverPatience = time.Minute
)

// Opener opens the repository with what a Launcher was given.
type Opener func(ctx context.Context, access []byte) (*repo.Repo, error)

// daemon serves one data directory.
type daemon struct {
	path   string
	pgdata *os.Root
	log    *slog.Logger
	spec   Spec
	system repo.System

	status *os.File
	// watchdog is kept open for as long as the process lives.
	watchdog io.Closer
	set      *lazy.Set
	// under has the directories that the trees are mounted on, as they are without the mounts.
	under  []*os.Root
	mounts []*lazyfs.Mount

	mu sync.Mutex
	// reported is the fill that the status file has.
	fill, reported Fill
}

// Run is the daemon of a data directory. It takes a Launcher's orders, and returns once the directory
// is a plain one that nothing has open, or after ctx has ended. The program is the tidemark command.
func Run(ctx context.Context, program, pgdata string, in io.Reader, out io.Writer, open Opener, log *slog.Logger) error {
	orders := json.NewDecoder(in)
	tell := func(err error) {
		var a answer
		if err != nil {
			a.Error = err.Error()
		}
		// A launcher that is gone shows at the next order.
		_ = json.NewEncoder(out).Encode(a)
	}
	var first order
	if err := orders.Decode(&first); err != nil {
		return fmt.Errorf("this command is for tidemark's own use: %w", err)
	}
	d := &daemon{path: pgdata, log: log}
	raiseFileLimit()
	err := d.open(ctx, first.Access, open)
	if err == nil {
		d.watchdog, err = startWatchdog(program, pgdata)
	}
	if err == nil {
		err = d.mount()
	}
	tell(err)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var work sync.WaitGroup
	work.Go(func() { d.keepReporting(ctx) })
	work.Go(func() { d.keepCommitting(ctx, cancel) })
	work.Go(func() { d.watchMounts(ctx, cancel) })
	released := make(chan bool, 1)
	go func() { released <- orders.Decode(new(order)) == nil }()
	select {
	case ok := <-released:
		if ok {
			tell(d.hold(ctx))
			err = d.serve(ctx)
		}
	case <-ctx.Done():
	}
	cancel()
	work.Wait()
	return errors.Join(err, d.end())
}

// raiseFileLimit lets this process have every file open that any of the server's sessions has. Only root can
// raise the hard limit, up to which Go has raised the soft one.
func raiseFileLimit() {
	const wanted = 1 << 20
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) == nil && limit.Max < wanted {
		_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: wanted, Max: wanted})
	}
}

// open locks the directory, and opens its repository and its files.
func (d *daemon) open(ctx context.Context, access []byte, open Opener) (err error) {
	if d.pgdata, err = os.OpenRoot(d.path); err != nil {
		return err
	}
	if d.status, err = lockStatus(d.pgdata); err != nil {
		return err
	}
	// The last daemon's hold counts until it can be renewed.
	_ = json.NewDecoder(d.status).Decode(&d.fill)
	d.fill = Fill{State: OnDemand, HeldUntil: d.fill.HeldUntil}
	if d.spec, err = readSpec(d.path, HiddenDir); err != nil {
		return err
	}
	r, err := open(ctx, access)
	if err != nil {
		return err
	}
	if r.ID() != d.spec.Repository {
		return fmt.Errorf("%s is not the repository that the fork was made from", r)
	}
	d.system = r.Formation(d.spec.Formation).Node(d.spec.Node).System(d.spec.System)

	var files []*os.Root
	for _, tree := range d.spec.Trees {
		dir := treePath(d.path, tree)
		if err := checkUntouched(dir); err != nil {
			return err
		}
		under, err := os.OpenRoot(dir)
		if err != nil {
			return err
		}
		root, err := under.OpenRoot(HiddenDir + "/" + filesDir)
		if err != nil {
			return errMissingTree(dir, err)
		}
		d.under = append(d.under, under)
		files = append(files, root)
	}
	state, err := d.under[0].OpenRoot(HiddenDir)
	if err != nil {
		return err
	}
	defer state.Close()
	if d.set, err = lazy.Open(d.system, state, files); errors.Is(err, lazy.ErrState) {
		return fmt.Errorf("%w; delete the fork, and make it again", err)
	} else if err != nil {
		return err
	}
	return d.report()
}

// mount mounts the trees. The first goes last, since it hides the guards.
func (d *daemon) mount() error {
	options := lazyfs.Options{Name: mountName(d.path), Log: d.log, Failed: d.failedReader}
	for i, tree := range slices.Backward(d.set.Trees()) {
		// An ordinary user can mount only where that user can write.
		err := d.under[i].Chmod(".", openMode)
		if err == nil {
			var m *lazyfs.Mount
			m, err = lazyfs.New(treePath(d.path, d.spec.Trees[i]), tree, options)
			d.mounts = append(d.mounts, m)
		}
		if err == nil {
			err = d.under[i].Chmod(".", closedMode)
		}
		if err != nil {
			return errors.Join(err, unmount(d.path))
		}
	}
	return nil
}

// serve fills the directory, makes it a plain one, and unmounts each tree once nothing in it is open.
// That is so at the latest when the server stops.
func (d *daemon) serve(ctx context.Context) error {
	holding, letGo := context.WithCancel(ctx)
	var holder sync.WaitGroup
	holder.Go(func() { d.keepHolding(holding) })
	err := d.fillUp(ctx)
	letGo()
	holder.Wait()
	if err != nil || ctx.Err() != nil {
		return err
	}
	held := d.letGo(ctx) != nil
	if err := d.makePlain(); err != nil {
		return err
	}
	d.update(func(f *Fill) { *f = Fill{State: Full} })
	d.log.Info("the fork is full, and no longer needs the repository")
	for tried := time.Now(); len(d.mounts) > 0 && clock.Sleep(ctx, tick) == nil; {
		d.mounts = slices.DeleteFunc(d.mounts, (*lazyfs.Mount).Leave)
		if held && time.Since(tried) > retryHold {
			held = d.letGo(ctx) != nil
			tried = time.Now()
		}
	}
	return nil
}

// makePlain moves the files of a full directory to where a server finds them without the mounts.
func (d *daemon) makePlain() error {
	if err := decideFull(d.under[0]); err != nil {
		return err
	}
	return makePlain(d.under, func(tree int, move func() error) error { return d.set.Trees()[tree].Move(d.under[tree], move) })
}

// end commits and unmounts, once the server has stopped. If that takes too long, the mounts stay, and the
// watchdog stops the server.
func (d *daemon) end() error {
	err := d.set.Commit()
	for began := time.Now(); len(d.mounts) > 0; time.Sleep(tick) {
		if pid, _ := pg.Postmaster(d.path); pid == 0 {
			break
		}
		if time.Since(began) > serverPatience || err != nil {
			return errors.Join(err, d.set.Commit(), d.report(), errors.New("the daemon has ended under a running server"))
		}
	}
	if err = errors.Join(err, unmount(d.path), d.set.Commit(), d.report()); err != nil {
		return err
	}
	if d.fill.State == Full {
		return d.pgdata.RemoveAll(StateDir)
	}
	for _, under := range d.under {
		// This lets the owner delete the directory by hand.
		err = errors.Join(err, under.Chmod(".", openMode))
	}
	return err
}
