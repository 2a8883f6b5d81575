// Package archivetest builds archives in an in-memory repository, for tests. A Node
// plays a server and its agent: it writes WAL that package wal can decode, and stores it
// with its journal and its backups. The test gives every time, in the order of the log:
//
//	a := archivetest.New(t)
//	n := a.Node("main")
//	n.Backup(archivetest.At(10))
//	kept := n.Commit(archivetest.At(20))
//	n.Commit(archivetest.At(30))
//	n.Ship(archivetest.At(40))
//
// The window of a.Formation is now from At(10) to At(40), and a recovery to At(25)
// replays up to kept.End. No server could start from these backups or replay this WAL.
//
// The package imports nothing above package repo, so the tests inside any higher
// package can use it.
package archivetest

import (
	"context"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Every node has this version, and the smallest segments that PostgreSQL allows.
const (
	Version     wal.Version = 17
	SegmentSize wal.Size    = 1 << 20
)

// At returns the time a number of seconds after the start of 2020, when every node is made.
func At(seconds int) time.Time { return time.Date(2020, 1, 1, 0, 0, seconds, 0, time.UTC) }

// T is the part of a test that the builder needs. Both testing.TB and *rapid.T have it.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Context() context.Context
}

// Archive is a repository with one formation, named "default". Any failure to build it
// ends the test. It is not safe for concurrent use.
type Archive struct {
	// Memory holds the objects. Its clock is the local one until SetTime is called.
	Memory *storetest.Memory
	// Faults lies between the repository and Memory. Its hooks make operations fail.
	Faults    *storetest.Faulty
	Repo      *repo.Repo
	Formation repo.Formation

	t     T
	nodes int
}

// New returns an archive without nodes.
func New(t T) *Archive {
	t.Helper()
	a := &Archive{t: t, Memory: new(storetest.Memory)}
	a.Faults = &storetest.Faulty{Store: a.Memory}
	r, err := repo.Create(t.Context(), a.Faults)
	a.Must(err)
	a.Repo = r
	a.Formation = r.Formation("default")
	return a
}

// Must ends the test if there is an error.
func (a *Archive) Must(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatalf("archivetest: %v", err)
	}
}

// Delete removes objects.
func (a *Archive) Delete(keys ...string) {
	a.t.Helper()
	a.Must(a.Memory.Delete(a.t.Context(), keys))
}

// Corrupt inverts one byte in the middle of an object, and keeps its size. The function
// that it returns puts the object back as it was.
func (a *Archive) Corrupt(key string) (mend func()) {
	a.t.Helper()
	data, _, err := a.Memory.Get(a.t.Context(), key, 1<<30)
	a.Must(err)
	invert := func() {
		data[len(data)/2] ^= 0xFF
		_, err := a.Memory.Put(a.t.Context(), key, data, store.Condition{})
		a.Must(err)
	}
	invert()
	return invert
}
