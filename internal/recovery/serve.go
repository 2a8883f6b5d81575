package recovery

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// Serve rebuilds a node on this host at the orders of Run on another. If the
// orders end before the node is released, it is discarded. The program is the tidemark command.
func Serve(ctx context.Context, in io.Reader, out io.Writer, program string, open func(ctx context.Context, access []byte) (*repo.Repo, error)) error {
	s := &server{out: json.NewEncoder(out), open: open, program: program}
	greeting := hello{Protocol: protocol}
	if ends := strings.Fields(os.Getenv("SSH_CONNECTION")); len(ends) == 4 {
		greeting.Client = ends[0]
		greeting.Server = ends[2]
	}
	s.send(reply{Hello: &greeting})

	work, interrupt := context.WithCancel(ctx)
	defer interrupt()
	orders := make(chan order, 1)
	go func() {
		defer close(orders)
		defer interrupt()
		for decoder := json.NewDecoder(in); ; {
			var o order
			if decoder.Decode(&o) != nil {
				return
			}
			if o.Step == stepCancel {
				interrupt()
			} else {
				orders <- o
			}
		}
	}()
	for {
		var o order
		select {
		case o = <-orders:
		case <-ctx.Done():
		}
		switch o.Step {
		case stepRelease:
			return nil
		case "":
			return errors.Join(errors.New("the connection ended before the node was finished"), s.discard(ctx))
		default:
			s.send(s.do(work, o))
		}
	}
}

// server is the far end of a remote. It rebuilds one node.
type server struct {
	open    func(context.Context, []byte) (*repo.Repo, error)
	program string
	node    *restore.Node

	mu       sync.Mutex
	out      *json.Encoder
	reported time.Time
}

// send writes a reply. It drops progress that comes too often, except at the start and the end of
// a phase.
func (s *server) send(m reply) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if u := m.Progress; u != nil && u.Done > 0 && u.Done < u.Total {
		if time.Since(s.reported) < 100*time.Millisecond {
			return
		}
		s.reported = time.Now()
	}
	// A failed write needs no handling, since a lost connection also ends the orders.
	_ = s.out.Encode(m)
}

// do carries out one order, and returns its reply.
func (s *server) do(ctx context.Context, o order) reply {
	m := reply{Done: true}
	var err error
	switch {
	case o.Step == stepPrepare && o.Spec != nil && o.Spec.Plan != nil:
		if err = s.prepare(ctx, o); err == nil {
			m.Footprint = s.node.Footprint()
			m.Foresight = s.node.Foresight()
		}
	case o.Step == stepRemove:
		m.Note, err = restore.Remove(ctx, o.ID, o.Footprint)
	case o.Node != nil:
		m, err = control(ctx, o, s.program)
		m.Done = true
	case o.Step == stepDiscard:
		err = s.discard(ctx)
	case o.Step == stepKeep && s.node != nil:
		err = s.node.Keep(ctx)
		// The node is forgotten, so that a lost connection does not discard it.
		s.node = nil
	case o.Step == stepReplay && s.node != nil:
		m.Report, err = s.node.Replay(ctx)
	case o.Step == stepDetach && s.node != nil:
		err = s.node.Detach(ctx, o.Addresses)
	case o.Step == stepOpen && s.node != nil:
		m.Result, err = s.node.Open(ctx, o.Start)
	default:
		err = fmt.Errorf("unexpected step %q", o.Step)
	}
	var unusable *restore.BackupError
	if errors.As(err, &unusable) {
		m.BadBackup = unusable.Backup
		err = unusable.Err
	}
	var unfinished *restore.UnfinishedError
	m.Unfinished = errors.As(err, &unfinished)
	if err != nil {
		m.Error = err.Error()
	}
	return m
}

func (s *server) prepare(ctx context.Context, o order) error {
	if o.Spec.Instant != nil {
		o.Spec.Instant.Program = s.program
	}
	r, err := s.open(ctx, o.Access)
	if err == nil {
		err = o.Spec.Plan.Check(r)
	}
	if err == nil {
		s.node, err = restore.Prepare(ctx, r, *o.Spec, func(u progress.Update) { s.send(reply{Progress: &u}) })
	}
	return err
}

func (s *server) discard(ctx context.Context) error {
	if s.node == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupLimit)
	defer cancel()
	return s.node.Discard(ctx)
}
