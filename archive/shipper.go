// Package archive moves a node's WAL: from the server into the repository, and
// from the repository to a server in recovery.
package archive

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Shipper streams a node's WAL into the repository. Its owner must hold the
// node's lease.
type Shipper struct {
	Node        repo.Node
	Source      *pg.Source
	Generation  repo.Generation
	Interval    time.Duration
	Compression repo.Compression
	Log         *slog.Logger

	// Sync stores WAL as soon as it arrives, for a server that waits for it.
	Sync bool
	// Temporary leaves no slot behind on a server that had none.
	Temporary bool
	// Pushed means that archive_command stores the whole segments, and so keeps
	// the server from removing them. The stream then has no slot, and is for the
	// index, the coverage and the open segment.
	Pushed bool
	// Patience, if set, is how long a standby may stall before Run returns ErrStalled.
	Patience time.Duration
	// Changed, if set, is called after Progress may have changed.
	Changed func()
	// Asked, if set, is called when someone has asked the agents to ship.
	Asked func()

	sequence uint32 // the number of the last journal part
	refused  int    // how many starting points the server no longer had

	mu       sync.Mutex
	progress Progress
}

// Progress is how far a Shipper has come.
type Progress struct {
	Streaming bool
	// Session counts the streams. Each has one server, one timeline and no break.
	Session int
	Host    pg.Host
	System  wal.SystemID
	History wal.History

	Stored  wal.LSN   // how far the WAL is stored
	Covered time.Time // the newest coverage in the repository
	Behind  bool      // the stream has not caught up with the server
	Journal repo.JournalRef
	Warning string
	Stalled bool // coverage is not advancing, for the reason in Warning
}

// Progress returns the latest state.
func (s *Shipper) Progress() Progress {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.progress
}

// update changes the progress under the lock, and then calls Changed.
func (s *Shipper) update(change func(*Progress)) {
	s.mu.Lock()
	change(&s.progress)
	s.mu.Unlock()
	if s.Changed != nil {
		s.Changed()
	}
}

// ErrStalled means that the server is a standby which has lost its primary.
var ErrStalled = errors.New("the standby has been cut off from its primary")

// ErrAbandon is a cause for the end of a context. It stops a Shipper without waiting to cover the moment of
// the stop.
var ErrAbandon = errors.New("no last coverage is wanted")

// errNewStream asks for a new stream at once: on the next timeline, from another
// starting point, or from a better host.
var errNewStream = errors.New("start another stream")

// Run ships until the connection or the store fails, or ctx ends. Either way
// it first stores what it holds. It may be called again after an error.
func (s *Shipper) Run(ctx context.Context) error {
	for {
		err := s.runOnce(ctx)
		s.update(func(p *Progress) { p.Streaming = false })
		if !errors.Is(err, errNewStream) {
			return err
		}
		if ctx.Err() != nil {
			return nil
		}
	}
}

// runOnce starts one stream and runs it to its end.
func (s *Shipper) runOnce(ctx context.Context) error {
	st, err := s.prepare(ctx)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	defer st.conn.Close()
	defer st.slot.release()
	return st.run(ctx)
}
