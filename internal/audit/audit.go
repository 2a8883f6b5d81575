// Package audit records who did what to a formation, and where and when.
package audit

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

const (
	// Kept is how long audit records are kept.
	Kept = repo.HistoryKept

	// storeTimeout bounds the wait for a store, which must not hold up a recovery.
	storeTimeout = 5 * time.Second
)

// Self describes this process.
func Self() repo.Actor {
	a := repo.Actor{User: strconv.Itoa(os.Getuid()), PID: os.Getpid()}
	a.Host, _ = os.Hostname()
	if u, err := user.Current(); err == nil {
		a.User = u.Username
	}
	if caller := os.Getenv("SUDO_USER"); caller != "" && caller != a.User {
		a.User = caller + " as " + a.User
	}
	return a
}

// Parent names a formation without the need to reach it.
type Parent struct {
	Repository   string             `json:"repository"`
	RepositoryID string             `json:"repository_id"`
	Formation    repo.FormationName `json:"formation"`
}

// ParentOf names a formation.
func ParentOf(f repo.Formation) Parent { return Parent{f.Repo.String(), f.Repo.ID(), f.Name} }

// Is reports whether both name one formation, wherever its repository is.
func (p Parent) Is(other Parent) bool {
	return p.RepositoryID == other.RepositoryID && p.Formation == other.Formation
}

// Trail is a formation's audit records. They go in its repository, or where that
// cannot be written to, in a directory on this host.
type Trail struct {
	Parent Parent
	// Repo is nil if the repository is out of reach. Only Record can do without it.
	Repo *repo.Repo
	// Dir is the directory on this host, or empty for none.
	Dir string
	Log *slog.Logger
}

// Of returns a formation's trail.
func Of(f repo.Formation, dir string, log *slog.Logger) Trail {
	return Trail{ParentOf(f), f.Repo, dir, log}
}

// localDir is where the formation's records go on this host.
func (t Trail) localDir() string {
	return filepath.Join(t.Dir, "audit", t.Parent.RepositoryID, string(t.Parent.Formation))
}

// Record writes a record, even if ctx has ended. If it cannot, it only warns, since the action
// has been taken all the same.
func (t Trail) Record(ctx context.Context, action repo.Action, subject, format string, args ...any) {
	entry := repo.Audit{Time: time.Now().UTC().Truncate(time.Microsecond), Actor: Self(), Action: action, Subject: subject, Detail: fmt.Sprintf(format, args...)}
	name := repo.TimeName(entry.Time)
	err := errors.New("the repository is out of reach")
	if t.Repo != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
		defer cancel()
		err = t.Repo.Formation(t.Parent.Formation).Audits().Record(name).Create(ctx, entry)
	}
	if err != nil && t.Dir != "" {
		err = t.writeLocal(name, entry)
	}
	if err != nil {
		t.Log.Warn("could not write an audit record", "action", action, "of", subject, "error", err)
	}
}

// writeLocal writes a record on this host, and removes the ones there that have expired.
func (t Trail) writeLocal(name string, entry repo.Audit) error {
	data, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(t.localDir(), 0o700); err != nil {
		return err
	}
	old, _ := os.ReadDir(t.localDir())
	for _, file := range old {
		if file.Name() < repo.TimeName(time.Now().Add(-Kept)) {
			_ = os.Remove(filepath.Join(t.localDir(), file.Name()))
		}
	}
	return os.WriteFile(filepath.Join(t.localDir(), name), append(data, '\n'), 0o600)
}

// Read returns the records since a time, oldest first, from both places.
func (t Trail) Read(ctx context.Context, since time.Time) ([]repo.Audit, error) {
	folder := t.Repo.Formation(t.Parent.Formation).Audits()
	names, err := folder.Names(ctx)
	if err != nil {
		return nil, err
	}
	first := repo.TimeName(since.Add(-time.Second))
	stored, err := folder.Read(ctx, slices.DeleteFunc(names, func(name string) bool { return name < first }))
	if err != nil {
		return nil, err
	}
	entries := []repo.Audit{}
	for _, e := range stored {
		if e.Damage != nil {
			t.Log.Warn("an audit record cannot be read", "error", e.Damage)
		} else {
			entries = append(entries, e.Value)
		}
	}
	files, _ := os.ReadDir(t.localDir())
	for _, file := range files {
		// A write to the repository that timed out may have arrived all the same.
		if slices.Contains(names, file.Name()) {
			continue
		}
		var entry repo.Audit
		data, err := smallfile.Read(filepath.Join(t.localDir(), file.Name()), smallfile.Note)
		if err == nil && json.Unmarshal(data, &entry) == nil {
			entries = append(entries, entry)
		}
	}
	slices.SortStableFunc(entries, func(a, b repo.Audit) int { return a.Time.Compare(b.Time) })
	return slices.DeleteFunc(entries, func(e repo.Audit) bool { return e.Time.Before(since) }), nil
}
