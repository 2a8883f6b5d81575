// Package monitor serves an agent's metrics and health over HTTP.
package monitor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// State is what an agent is doing. It is the state in its lease, or Spare while it waits for
// the lease.
type State string

// The states.
const (
	Spare    State = "spare"
	Starting       = State(repo.Starting)
	Syncing        = State(repo.Syncing)
	Live           = State(repo.Live)
)

// Task is a part of an agent's work that can fail.
type Task int

// The tasks, and their number.
const (
	Ship Task = iota
	Backup
	Expire
	Lease
	Tasks
)

// Snapshot is an agent's state at one moment.
type Snapshot struct {
	Time, Started time.Time
	State         State
	Problem       string
	Interval      time.Duration // of shipping
	Covered       time.Time     // zero if it is not known
	Failures      [Tasks]int64
	Lease         *lease.Health // nil unless it holds the lease

	Archive
	Server  *Server // nil if it did not answer
	Mirrors []Mirror
}

// Archive is what the repository last said of the node.
type Archive struct {
	Window      catalog.Period
	Stored      wal.LSN
	Backup      *repo.Backup
	Findings    repo.Findings
	Drill       *repo.Drill
	Maintenance *repo.Maintenance
}

// Server is what the server last said.
type Server struct {
	Flushed   wal.LSN
	SlotStart wal.LSN // zero if there is no slot
	SlotKnown bool
}

// Mirror is one of the node's mirrors.
type Mirror struct {
	Name string
	mirror.State
}

func (s Snapshot) inMaintenance() bool {
	return s.Maintenance != nil && s.Time.Before(s.Maintenance.Until)
}

// fault says why the node is not being protected, and is empty if it is protected. A failed
// mirror or backup is no fault here: it is a matter for alerts, and no reason for a restart.
func (s Snapshot) fault() string {
	allowed := 2*s.Interval + 10*time.Second
	switch {
	case s.State == Spare, s.inMaintenance():
		return ""
	case s.Lease != nil && s.Lease.Lapsed:
		return "the lease has not been renewed for " + human.Duration(s.Time.Sub(s.Lease.Renewed)) + "; see the agent's log"
	case s.State == Starting:
		return "WAL is not being streamed"
	case s.Covered.IsZero() && s.Time.Sub(s.Started) > allowed:
		return "nothing is covered yet"
	case !s.Covered.IsZero() && s.Time.Sub(s.Covered) > allowed:
		return "the newest covered moment is " + human.Duration(s.Time.Sub(s.Covered)) + " old"
	}
	return ""
}

// Serve answers on /metrics and /healthz until ctx ends.
func Serve(ctx context.Context, listener net.Listener, formation repo.FormationName, node repo.NodeName, snapshot func() Snapshot) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{prometheus.Labels{"formation": string(formation), "node": string(node)}, snapshot},
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		s := snapshot()
		health := struct {
			OK          bool   `json:"ok"`
			State       State  `json:"state"`
			Maintenance bool   `json:"maintenance"`
			Reason      string `json:"reason,omitempty"`
		}{s.fault() == "", s.State, s.inMaintenance(), s.fault()}
		w.Header().Set("Content-Type", "application/json")
		if !health.OK {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_ = json.NewEncoder(w).Encode(health)
	})
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve metrics: %w", err)
	}
	return nil
}
