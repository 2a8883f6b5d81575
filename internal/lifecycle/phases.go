package lifecycle

import (
	"time"

	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file keeps the progress of a job, which goes into its heartbeat.

// advance takes an update from the recovery.
func (j *Job) advance(u progress.Update) {
	j.mu.Lock()
	defer j.mu.Unlock()
	node := repo.NodeName(u.Node)
	phases := j.phases[node]
	if u.Phase == progress.Download && u.Done == 0 {
		// The node starts over, from another backup.
		phases = nil
	}
	if n := len(phases); n == 0 || phases[n-1].Name != u.Phase {
		if n > 0 {
			phases[n-1].finish()
		}
		phases = append(phases, Phase{Name: u.Phase, Started: time.Now().UTC()})
	}
	last := &phases[len(phases)-1]
	last.Done = max(last.Done, u.Done)
	last.Total = u.Total
	j.phases[node] = phases
}

// endPhases marks the last phase of each node as finished, if the recovery succeeded.
func (j *Job) endPhases(succeeded bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, phases := range j.phases {
		if succeeded {
			phases[len(phases)-1].finish()
		}
	}
}

func (p *Phase) finish() {
	p.Finished = true
	p.Seconds = time.Since(p.Started).Seconds()
}
