// Package lease lets processes claim parts of a repository for a time: the
// right to write a node's archive, or data that must not expire.
//
// No stored data depends on a lease being honoured. WAL objects are immutable
// and journal parts carry their writer's generation, so a holder that was
// paused past its time can add only what is true.
package lease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// The defaults for Options.
const (
	DefaultTTL   = 30 * time.Second
	DefaultRenew = DefaultTTL / 2
)

// RenewalFor returns how often a lease is renewed unless the user says. Renewals are most of what
// an idle node costs, so they are as rare as leaves 15 seconds for one to get through.
func RenewalFor(ttl time.Duration) time.Duration {
	if ttl < DefaultTTL {
		return ttl / 3
	}
	return ttl / 2
}

// StandIn is the Command of a backup that ships WAL while no agent does.
const StandIn = "backup"

// handOver is how long an agent may take to notice that a stand-in has gone, and
// then to get the slot and stream.
const handOver = 10 * time.Second

// ErrLost means that another process has taken the lease.
var ErrLost = errors.New("another process took over the node's lease")

// HeldError means that the lease is someone else's.
type HeldError struct{ repo.Lease }

func (e *HeldError) Error() string {
	return fmt.Sprintf("the lease is held by `tidemark %s` on %s, pid %d, until %s",
		e.Command, e.Holder.Host, e.Holder.PID, e.Expires.UTC().Format(time.RFC3339))
}

// Options say how to take a lease.
type Options struct {
	Command string // what the holder is running, for people to read
	TTL     time.Duration
	Renew   time.Duration
	Force   bool // take it from a living holder

	Interval time.Duration // of the holder's shipping

	// Log and Failed are told of renewals that fail. Either may be nil.
	Log    *slog.Logger
	Failed func()
}

// Lease is a node's lease, held by this process.
type Lease struct {
	node    repo.Node
	options Options
	changed chan struct{}
	// outlast is when the previous holder's lease would have ended.
	outlast time.Time

	mu      sync.Mutex
	value   repo.Lease
	renewed time.Time // when the last renewal that succeeded began

	// Only Keep and Release use the rest, one after the other.
	version store.Version
	// In a versioned bucket, renewalIndex numbers the key that takes the renewals, and
	// rewrites counts the writes to that key.
	renewalIndex uint32
	rewrites     int
}

// Read returns a node's lease and whether a living process holds it.
func Read(ctx context.Context, node repo.Node) (repo.Lease, bool, error) {
	current, _, err := node.ReadLease(ctx)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, repo.ErrDamaged) {
		return repo.Lease{}, false, nil
	}
	return current, err == nil && living(node, current), err
}

// ChangingHands reports whether an agent may be about to stream: the lease has just
// been taken, or a stand-in has just released it.
func ChangingHands(node repo.Node, l repo.Lease) bool {
	now := node.Repo.Clock().Now()
	return l.State == repo.Offline && l.Command == StandIn && now.Sub(l.Expires) < handOver ||
		l.State == repo.Starting && living(node, l) && now.Sub(l.Since) < handOver
}

// living reports whether a lease is in force and its holder is not known to have ended.
func living(node repo.Node, l repo.Lease) bool {
	return l.Held(node.Repo.Clock().Now()) && !Dead(l.Holder)
}

// Acquire takes the node's lease in a new generation, or returns a HeldError.
func Acquire(ctx context.Context, node repo.Node, o Options) (*Lease, error) {
	for {
		l, err := attempt(ctx, node, o)
		if !errors.Is(err, store.ErrConflict) {
			return l, err
		}
	}
}

// attempt tries once to take the lease. It returns store.ErrConflict if another process wrote
// the lease in the meantime.
func attempt(ctx context.Context, node repo.Node, o Options) (*Lease, error) {
	began := time.Now()
	old, version, err := node.ReadLease(ctx)
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, repo.ErrDamaged) {
		return nil, err
	}
	now := node.Repo.Clock().Now()
	absent := errors.Is(err, store.ErrNotFound)
	value := repo.Lease{
		Holder: Self(), Command: o.Command, Token: repo.NewID(),
		Start: repo.StartNormal, Since: now, Expires: now.Add(o.TTL), State: repo.Starting, Interval: cmp.Or(o.Interval, old.Interval),
	}
	switch {
	case living(node, old) && !o.Force:
		return nil, &HeldError{old}
	case living(node, old):
		value.Start = repo.StartForced
		value.Displaced = &old.Holder
	case old.State != "" && old.State != repo.Offline:
		value.Start = repo.StartCrash
		value.Displaced = &old.Holder
	}
	// The journal keeps generations rising even if the lease's object is lost.
	head, err := catalog.ReadHead(ctx, node)
	if err != nil {
		return nil, err
	}
	value.Generation = max(head.Ref.Generation, old.Generation) + 1
	value.Journal = head.Ref

	stored := value
	if o.Renew > 0 && node.Repo.KeepsVersions() {
		stored = anchor(value, o)
	}
	version, err = node.Lease().Put(ctx, stored, store.Condition{Absent: absent, Match: version})
	if err != nil {
		return nil, err
	}
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	l := &Lease{node: node, options: o, changed: make(chan struct{}, 1), outlast: old.Expires, value: value, renewed: began, version: version}
	if value.Displaced != nil && node.Repo.KeepsVersions() {
		l.sweepRenewals(ctx)
	}
	return l, nil
}

// Outlast returns how long a holder that was forced out may still think itself one.
func (l *Lease) Outlast() time.Duration { return l.outlast.Sub(l.node.Repo.Clock().Now()) }

// Value is the lease as this process last set it.
func (l *Lease) Value() repo.Lease {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.value
}

// Report publishes what the holder is doing. A change of state is written at once, while a new
// journal part waits for the next renewal.
func (l *Lease) Report(state repo.AgentState, problem string, stalled bool, journal repo.JournalRef) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if journal.After(l.value.Journal) {
		l.value.Journal = journal
	}
	if l.value.State != state || l.value.Problem != problem || l.value.Stalled != stalled {
		l.value.State = state
		l.value.Problem = problem
		l.value.Stalled = stalled
		select {
		case l.changed <- struct{}{}:
		default:
		}
	}
}
