package lifecycle

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// The files of a fork, in a directory named by its ID.
const (
	recordFile     = "fork.json"
	heartbeatFile  = "heartbeat.json"
	conditionsFile = "conditions.json"
	logFile        = "log"

	// workLock is held by whoever is making or deleting the fork. The kernel
	// drops it with the process, which is how a death is known for certain.
	workLock = "work.lock"
	// timerLock is held by the process that waits for the fork's time to be up,
	// or that has borrowed it.
	timerLock = "timer.lock"
)

// lockPatience is how long to wait for the registry, which is held for moments.
const lockPatience = 30 * time.Second

// errLocked means that someone else holds a lock.
var errLocked = errors.New("locked")

// registry is the directory of records.
type registry string

func (r registry) path(parts ...string) string {
	return filepath.Join(append([]string{string(r), "forks"}, parts...)...)
}

// lock takes a file's lock, trying for a time. Closing the file releases it.
func lock(ctx context.Context, path string, patience time.Duration) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); err == nil; {
		if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
			return f, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			err = clock.Sleep(ctx, 5*time.Millisecond)
			if err == nil && time.Since(start) > patience {
				err = errLocked
			}
		}
	}
	_ = f.Close()
	return nil, err
}

// tryLock takes a lock that is free. It waits briefly, since isLocked holds the lock for a moment
// in order to test it.
func tryLock(ctx context.Context, path string) (*os.File, error) {
	return lock(ctx, path, 100*time.Millisecond)
}

// isLocked reports whether someone holds a file's lock.
func isLocked(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	return syscall.Flock(int(f.Fd()), syscall.LOCK_SH|syscall.LOCK_NB) != nil
}

// locked runs a step under the registry's lock, so that no record changes between its reads and
// its writes.
func (r registry) locked(ctx context.Context, step func() error) error {
	if err := os.MkdirAll(r.path(), 0o700); err != nil {
		return &RegistryError{err}
	}
	f, err := lock(context.WithoutCancel(ctx), r.path(".lock"), lockPatience)
	if errors.Is(err, errLocked) {
		err = fmt.Errorf("a process that has stopped holds %s; end it", r.path(".lock"))
	}
	if err != nil {
		return &RegistryError{err}
	}
	defer f.Close()
	return step()
}

// RegistryError means that the records cannot be kept.
type RegistryError struct{ Err error }

func (e *RegistryError) Error() string {
	return fmt.Sprintf("cannot keep the records of forks: %v; name a directory for them with --state-dir", e.Err)
}
func (e *RegistryError) Unwrap() error { return e.Err }

func readJSON[T any](path string) (value T, err error) {
	data, err := smallfile.Read(path, smallfile.Document)
	if err == nil {
		if err = json.Unmarshal(data, &value); err != nil {
			err = fmt.Errorf("%s is damaged (%w); remove its directory, and the fork by hand", path, err)
		}
	}
	return value, err
}

func (r registry) read(id string) (*record, error) {
	rec, err := readJSON[record](r.path(id, recordFile))
	return &rec, err
}

// all returns the readable records, oldest first, and why any others are not.
func (r registry) all() (records []*record, damage error) {
	entries, _ := os.ReadDir(r.path())
	for _, e := range entries {
		if rec, err := r.read(e.Name()); err == nil {
			records = append(records, rec)
		} else if e.IsDir() && !errors.Is(err, fs.ErrNotExist) {
			damage = errors.Join(damage, err)
		}
	}
	slices.SortFunc(records, func(a, b *record) int { return a.Created.Compare(b.Created) })
	return records, damage
}

// write stores a record. The caller must hold the registry's lock.
func (r registry) write(rec *record) error {
	rec.Updated = time.Now().UTC()
	data, err := json.MarshalIndent(rec, "", "  ")
	if err != nil {
		return err
	}
	if err := (pg.User{}).WriteFile(r.path(rec.ID, recordFile), append(data, '\n')); err != nil {
		return &RegistryError{err}
	}
	return nil
}

// update changes a record, unless the change returns an error.
func (r registry) update(ctx context.Context, id string, change func(*record) error) (rec *record, err error) {
	err = r.locked(ctx, func() error {
		if rec, err = r.read(id); err == nil {
			err = change(rec)
		}
		if err != nil {
			return err
		}
		return r.write(rec)
	})
	return rec, err
}

// heartbeat returns a fork's last heartbeat, which is zero if none can be read.
func (r registry) heartbeat(id string) heartbeat {
	beat, _ := readJSON[heartbeat](r.path(id, heartbeatFile))
	return beat
}

// writeHeartbeat replaces a fork's heartbeat.
func (r registry) writeHeartbeat(id string, beat heartbeat) error {
	return r.writeNote(id, heartbeatFile, beat)
}

// writeNote replaces one of a fork's files that are soon out of date. It does not wait for the disk, which
// the fork itself is keeping busy.
func (r registry) writeNote(id, name string, value any) error {
	data, err := json.Marshal(value)
	temp := r.path(id, name+".new")
	if err = errors.Join(err, os.WriteFile(temp, data, 0o600)); err != nil {
		return err
	}
	return os.Rename(temp, r.path(id, name))
}

// hasWorker reports whether a living process is making or deleting a fork.
func (r registry) hasWorker(id string) bool { return isLocked(r.path(id, workLock)) }

// view returns a record as it is shown, with its job's progress, its nodes' conditions and whether it is orphaned.
func (r registry) view(rec *record) Fork {
	if busy := rec.State.Making() || rec.State == Disabling; busy && !r.hasWorker(rec.ID) {
		// Its worker may have finished since the record was read.
		if again, err := r.read(rec.ID); err == nil {
			again.Orphaned = again.State == rec.State && !r.hasWorker(rec.ID)
			rec = again
		}
	}
	f := rec.Fork
	phases := r.heartbeat(rec.ID).Phases
	f.Nodes = append([]Node{}, f.Nodes...)
	for i, n := range f.Nodes {
		f.Nodes[i].Phases = append([]Phase{}, phases[n.Name]...)
	}
	if f.State == Active {
		r.showConditions(&f)
	}
	return f
}
