package repo

import (
	"context"
	"fmt"
	"regexp"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// FormationName names a formation within a repository.
type FormationName string

// NodeName names a node within a formation.
type NodeName string

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

// CheckName refuses a name that would not stay plain data in a key, a path or
// a setting. What says what the name is for.
func CheckName(what, name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%q cannot name a %s: use up to 63 letters, digits, '_', '.' and '-', starting with a letter or digit", name, what)
	}
	return nil
}

// Formation is the part of a repository that belongs to one formation.
type Formation struct {
	Repo *Repo
	Name FormationName
}

// Node is the part of a repository that belongs to one node.
type Node struct {
	Formation
	Name NodeName
}

// System is the part of a node that belongs to one cluster. A new initdb or a
// pg_upgrade starts another, so that histories never mix.
type System struct {
	Node
	ID wal.SystemID
}

// Formation returns a handle; the formation need not exist.
func (r *Repo) Formation(name FormationName) Formation { return Formation{r, name} }

// Node returns a handle; the node need not exist.
func (f Formation) Node(name NodeName) Node { return Node{f, name} }

// System returns a handle; the system need not exist.
func (n Node) System(id wal.SystemID) System { return System{n, id} }

func (f Formation) dir() string { return formationsDir + string(f.Name) + "/" }
func (n Node) dir() string      { return n.Formation.dir() + "nodes/" + string(n.Name) + "/" }
func (s System) dir() string    { return s.Node.dir() + s.ID.String() + "/" }

// names lists the directories in dir that have a valid name.
func names[T ~string](ctx context.Context, r *Repo, dir string) ([]T, error) {
	dirs, err := r.store.Dirs(ctx, dir)
	var out []T
	for _, name := range dirs {
		if namePattern.MatchString(name) {
			out = append(out, T(name))
		}
	}
	return out, err
}

// Formations lists the repository's formations.
func (r *Repo) Formations(ctx context.Context) ([]FormationName, error) {
	return names[FormationName](ctx, r, formationsDir)
}

// Nodes lists the formation's nodes.
func (f Formation) Nodes(ctx context.Context) ([]NodeName, error) {
	return names[NodeName](ctx, f.Repo, f.dir()+"nodes/")
}

// Systems lists the node's systems.
func (n Node) Systems(ctx context.Context) ([]wal.SystemID, error) {
	dirs, err := n.Repo.store.Dirs(ctx, n.dir())
	var ids []wal.SystemID
	for _, name := range dirs {
		if id, err := wal.ParseSystemID(name); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// SystemInfo is what never changes about a system.
type SystemInfo struct {
	Version     wal.Version `json:"version"`
	SegmentSize wal.Size    `json:"segment_size"`
}

// Info is the system's description, written before anything else of it.
func (s System) Info() Record[SystemInfo] { return systemInfoKind.record(s.Directory()) }

// Request asks every agent of a formation to ship what its node has now.
type Request struct {
	Token string `json:"token"`
}

// Request is the formation's latest request. One key serves all askers, so that
// an agent's poll is a GET, which costs a tenth of a listing.
func (f Formation) Request() Record[Request] { return requestKind.record(f.Directory()) }

// Arrival says when a node was first archived, and when its cluster was made.
type Arrival struct {
	Time    time.Time `json:"time"`
	Created time.Time `json:"created"`
}

// Arrival is written by the node's first agent.
func (n Node) Arrival() Record[Arrival] { return arrivalKind.record(n.Directory()) }

// Retirement says that a node has left its formation for good.
type Retirement struct {
	Time time.Time `json:"time"`
}

// Retirement exists once the node has been retired.
func (n Node) Retirement() Record[Retirement] { return retirementKind.record(n.Directory()) }

// ReadRetirement gives store.ErrNotFound for a node that has not retired, or has come back.
func (n Node) ReadRetirement(ctx context.Context) (Retirement, error) {
	retired, _, err := n.Retirement().Get(ctx)
	if err == nil && retired.Time.IsZero() {
		err = fmt.Errorf("%s: %w", n.Retirement().Key(), store.ErrNotFound)
	}
	return retired, err
}

// SlotName is the replication slot from which the node is archived. It differs
// between repositories, so that one server can be archived to several.
func (n Node) SlotName() string {
	return fmt.Sprintf("tidemark_%08x", uint32(xxh3.HashString(n.Repo.ID()+"/"+n.dir())))
}

// Keys lists every object of the system.
func (s System) Keys(ctx context.Context) ([]string, error) {
	listing, err := s.Repo.store.List(ctx, s.dir())
	keys := make([]string, len(listing))
	for i, o := range listing {
		keys[i] = o.Key
	}
	return keys, err
}
