package restore

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// recordOrigin notes in the new timeline's history file where the node came from.
func (n *Node) recordOrigin() error {
	origin := wal.Origin{
		Fork: n.spec.Fork, ID: n.spec.ID, Name: n.spec.Name, Repository: n.spec.Plan.Repository, Formation: string(n.spec.Plan.Formation),
		Node: string(n.spec.Node), Target: n.spec.Plan.TargetTime, Created: time.Now().UTC().Truncate(time.Microsecond),
	}
	comment, err := origin.Comment()
	if err != nil {
		return err
	}
	file := n.path("pg_wal", n.plan.NewTimeline.HistoryName())
	history, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	// An earlier run's note is the last line. A restored node's may have been archived since.
	last := bytes.LastIndexByte(bytes.TrimSuffix(history, []byte("\n")), '\n') + 1
	if n.kept != nil && bytes.HasPrefix(history[last:], []byte("#")) {
		if !n.spec.Fork {
			return nil
		}
		history = history[:last]
	}
	return n.cluster.User.WriteFile(file, append(history, comment...))
}

// readOrigin returns which recovery made the newest timeline of a data directory.
func readOrigin(dir string) (wal.Origin, bool) {
	entries, _ := os.ReadDir(filepath.Join(dir, "pg_wal"))
	for _, e := range slices.Backward(entries) {
		timeline, ok := wal.ParseHistoryName(e.Name())
		if !ok {
			continue
		}
		file, _ := smallfile.Read(filepath.Join(dir, "pg_wal", e.Name()), smallfile.Note)
		history, _ := wal.ParseHistory(timeline, file)
		for _, entry := range slices.Backward(history) {
			if entry.Origin != nil {
				return *entry.Origin, true
			}
		}
		break
	}
	return wal.Origin{}, false
}
