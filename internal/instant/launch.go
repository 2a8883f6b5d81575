package instant

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file starts a daemon.

// Command is the hidden command that runs a daemon.
const Command = "fork-daemon"

// Launcher is what a daemon is started with.
type Launcher struct {
	// Program is the tidemark command.
	Program string
	// Access lets the daemon read the repository. It goes through a pipe, and never to a disk, where
	// the fork's superuser could read it.
	Access []byte
}

// order is a line from the launcher. The first has the access, and the second releases the daemon.
type order struct {
	Access []byte `json:",omitempty"`
}

// answer is the daemon's line for each order.
type answer struct {
	Error string `json:",omitempty"`
}

// Launched is a daemon that ends with this process, until it is released.
type Launched struct {
	pgdata  string
	orders  io.WriteCloser
	answers *json.Decoder
	process *os.Process
}

// Check says why this host cannot run an instant fork, and what to do about it.
func (l Launcher) Check() error {
	if l.Program == "" {
		return errors.New("an instant fork runs the tidemark command as its daemon, and there is none on the PATH; install it, or name it as the Program")
	}
	if err := lazyfs.Check(); err != nil {
		return fmt.Errorf("an instant fork needs FUSE: %w", err)
	}
	return nil
}

// Launch starts a directory's daemon, and returns once the trees are mounted. The daemon logs to the
// server's log.
func (l Launcher) Launch(ctx context.Context, pgdata string, user pg.User) (*Launched, error) {
	log, err := user.Create(filepath.Join(pgdata, pg.LogFile), os.O_APPEND)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(l.Program, Command, "--config", "", pgdata) //nolint:noctx // it outlives this process
	cmd.Stderr = log
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	orders, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	// This pipe is not the command's, which would close it before a last answer was read.
	answers, out, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	cmd.Stdout = out
	if err := errors.Join(cmd.Start(), out.Close()); err != nil {
		return nil, errors.Join(fmt.Errorf("start the fork's daemon: %w", err), answers.Close())
	}
	go func() { _ = cmd.Wait() }()
	d := &Launched{pgdata, orders, json.NewDecoder(answers), cmd.Process}
	a, err := d.ask(ctx, order{Access: l.Access})
	if err == nil && a.Error != "" {
		err = errors.New(a.Error)
	}
	return d, err
}

// ask sends an order, and waits for its answer.
func (d *Launched) ask(ctx context.Context, o order) (a answer, err error) {
	defer context.AfterFunc(ctx, func() { _ = d.process.Kill() })()
	if json.NewEncoder(d.orders).Encode(o) != nil || d.answers.Decode(&a) != nil {
		return a, cmp.Or(context.Cause(ctx), fmt.Errorf("the fork's daemon has ended; %s may say why", filepath.Join(d.pgdata, pg.LogFile)))
	}
	return a, nil
}

// Release lets the daemon outlive this process. If the daemon cannot keep the backup from expiring, it
// goes on all the same, and unheld says why.
func (d *Launched) Release(ctx context.Context) (unheld string, err error) {
	a, err := d.ask(ctx, order{})
	_ = d.orders.Close()
	return a.Error, err
}

// Sync has the daemon of a mounted directory make its trees durable.
func Sync(pgdata string) error {
	mounts := Mounts(pgdata)
	if len(mounts) == 0 {
		return errors.New("the fork is no longer mounted")
	}
	for _, dir := range mounts {
		if err := pg.SyncDir(dir); err != nil {
			return err
		}
	}
	return nil
}
