package recovery

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// protocol is the version of what the two ends of an ssh connection say to each other, in lines of
// JSON. It changes whenever they would misunderstand each other.
const protocol = 3

// step is what an order asks the other host to do.
type step string

const (
	stepPrepare step = "prepare"
	stepReplay  step = "replay"
	stepDetach  step = "detach"
	stepOpen    step = "open"
	stepKeep    step = "keep"
	stepDiscard step = "discard"
	// These are about a node that an earlier connection made.
	stepRemove  step = "remove"
	stepStop    step = "stop"
	stepStart   step = "start"
	stepInspect step = "inspect"
	// stepRelease ends the connection. One that ends without it discards the node.
	stepRelease step = "release"
	// stepCancel interrupts the running step, and has no reply.
	stepCancel step = "cancel"
)

// order is a message to the other host. Its step decides which other fields are set.
type order struct {
	Step      step
	Access    []byte          `json:",omitempty"`
	Spec      *restore.Spec   `json:",omitempty"`
	Addresses citus.Addresses `json:",omitempty"`
	Start     bool            `json:",omitempty"`

	ID        string            `json:",omitempty"`
	Footprint restore.Footprint `json:",omitzero"`
	Node      *restore.Result   `json:",omitempty"`
	Fill      bool              `json:",omitempty"`
}

// reply is a message from the other host: its greeting, some progress, or the end of a step.
type reply struct {
	Hello    *hello           `json:",omitempty"`
	Progress *progress.Update `json:",omitempty"`

	// Done ends a step.
	Done       bool           `json:",omitempty"`
	Error      string         `json:",omitempty"`
	BadBackup  repo.BackupID  `json:",omitempty"`
	Unfinished bool           `json:",omitempty"`
	Report     restore.Report `json:",omitzero"`
	Result     restore.Result `json:",omitzero"`

	Footprint restore.Footprint  `json:",omitzero"`
	Foresight restore.Foresight  `json:",omitzero"`
	Condition *restore.Condition `json:",omitempty"`
	Note      string             `json:",omitempty"`
}

// hello is the other host's first message.
type hello struct {
	Protocol int
	// Client and Server are the addresses of the connection's ends.
	Client, Server string
}

// remote is a restorer on another host.
type remote struct {
	host    Host
	access  []byte
	cmd     *exec.Cmd
	orders  io.WriteCloser
	replies chan reply
	// stderr may be read only after replies is closed.
	stderr    bytes.Buffer
	hello     hello
	footprint restore.Footprint
	foresight restore.Foresight
	release   sync.Once
}

// dial starts Tidemark on another host over ssh, and checks that it speaks the same protocol.
func dial(ctx context.Context, c Connector, host Host, report progress.Func) (*remote, error) {
	r := &remote{host: host, access: c.Access, cmd: c.command(host), replies: make(chan reply)}
	// A terminal's Ctrl-C must reach this process alone, which then cleans up.
	r.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	r.cmd.Stderr = &r.stderr
	r.cmd.WaitDelay = time.Second
	var err error
	if r.orders, err = r.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := r.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := r.cmd.Start(); err != nil {
		return nil, fmt.Errorf("run ssh: %w; install an ssh client, or name one with --ssh-command", err)
	}
	go r.listen(out, report)

	select {
	case first, open := <-r.replies:
		if !open {
			return nil, fmt.Errorf("%w; check that `ssh %s tidemark version` works without a prompt, or see --ssh-command and --remote-program", r.lost(), host.Name)
		}
		if first.Hello != nil && first.Hello.Protocol == protocol {
			r.hello = *first.Hello
			r.hello.Server = cmp.Or(r.hello.Server, host.Name)
			return r, nil
		}
		err = fmt.Errorf("%s has another version of tidemark; install the same one on both hosts", host.Name)
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	_ = r.cmd.Process.Kill()
	r.Release()
	return nil, err
}

// ask connects to a host for one order.
func (c Connector) ask(ctx context.Context, host Host, o order) (reply, error) {
	r, err := dial(ctx, c, host, func(progress.Update) {})
	if err != nil {
		return reply{}, err
	}
	defer r.Release()
	return r.call(ctx, o)
}

// listen passes on the other host's progress and replies until it exits.
func (r *remote) listen(out io.Reader, report progress.Func) {
	defer close(r.replies)
	lines := bufio.NewScanner(out)
	lines.Buffer(nil, 64<<20)
	for lines.Scan() {
		var m reply
		switch err := json.Unmarshal(lines.Bytes(), &m); {
		case err != nil:
		// A line that is not JSON, such as a login script's output, is skipped.
		case m.Progress != nil:
			report(*m.Progress)
		default:
			r.replies <- m
		}
	}
	_ = r.cmd.Wait()
}

// lost returns the error for a connection that has ended, with the last of ssh's error output.
func (r *remote) lost() error {
	said := strings.Join(strings.Fields(r.stderr.String()), " ")
	return fmt.Errorf("lost %s: %s", r.host.Name, cmp.Or(said[max(0, len(said)-500):], "the connection closed"))
}

// call sends an order and waits for its reply. If ctx ends first, it cancels the step, and kills
// ssh if that takes over a minute.
func (r *remote) call(ctx context.Context, o order) (reply, error) {
	// A failed write shows below, as a lost host.
	_ = json.NewEncoder(r.orders).Encode(o)
	var m reply
	var open bool
	select {
	case m, open = <-r.replies:
	case <-ctx.Done():
		_ = json.NewEncoder(r.orders).Encode(order{Step: stepCancel})
		kill := time.AfterFunc(time.Minute, func() { _ = r.cmd.Process.Kill() })
		<-r.replies
		kill.Stop()
		return m, context.Cause(ctx)
	}
	switch {
	case !open:
		return m, r.lost()
	case m.BadBackup != "":
		return m, &restore.BackupError{Backup: m.BadBackup, Err: errors.New(m.Error)}
	case m.Unfinished:
		return m, &restore.UnfinishedError{Err: fmt.Errorf("on %s: %s", r.host.Name, m.Error)}
	case m.Error != "":
		return m, fmt.Errorf("on %s: %s", r.host.Name, m.Error)
	}
	return m, nil
}

func (r *remote) prepare(ctx context.Context, spec restore.Spec) error {
	m, err := r.call(ctx, order{Step: stepPrepare, Access: r.access, Spec: &spec})
	r.footprint = m.Footprint
	r.foresight = m.Foresight
	return err
}

func (r *remote) Footprint() restore.Footprint { return r.footprint }

func (r *remote) Foresight() restore.Foresight { return r.foresight }

func (r *remote) Replay(ctx context.Context) (restore.Report, error) {
	m, err := r.call(ctx, order{Step: stepReplay})
	return m.Report, err
}

func (r *remote) Detach(ctx context.Context, addresses citus.Addresses) error {
	_, err := r.call(ctx, order{Step: stepDetach, Addresses: addresses})
	return err
}

func (r *remote) Open(ctx context.Context, start bool) (restore.Result, error) {
	m, err := r.call(ctx, order{Step: stepOpen, Start: start})
	return m.Result, err
}

func (r *remote) Keep(ctx context.Context) error {
	_, err := r.call(ctx, order{Step: stepKeep})
	return err
}

func (r *remote) Discard(ctx context.Context) error {
	_, err := r.call(ctx, order{Step: stepDiscard})
	return err
}

func (r *remote) Release() {
	r.release.Do(func() {
		_ = json.NewEncoder(r.orders).Encode(order{Step: stepRelease})
		_ = r.orders.Close()
		// The channel is closed once the other end has exited.
		for range r.replies {
		}
	})
}
