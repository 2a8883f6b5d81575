package repo

import (
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Generation counts the holders of a node's lease.
type Generation uint32

// AgentState is what the holder of a lease is doing.
type AgentState string

// The states of an agent.
const (
	Offline  AgentState = "offline"  // no one holds the lease
	Starting AgentState = "starting" // not streaming
	Syncing  AgentState = "syncing"  // streaming, but behind the server or without a backup
	Live     AgentState = "live"
)

// StartKind is how a holder came by the lease.
type StartKind string

// The ways to start.
const (
	StartNormal StartKind = "normal"
	StartCrash  StartKind = "after_crash"
	StartForced StartKind = "forced"
)

// Process identifies a running program to people and to other programs.
type Process struct {
	Host string `json:"host"`
	PID  int    `json:"pid"`
	// Space is equal for two processes that see the same process numbers.
	Space string `json:"space,omitempty"`
}

// Lease makes one process the writer of a node.
type Lease struct {
	Generation Generation    `json:"generation"`
	Holder     Process       `json:"holder"`
	Command    string        `json:"command"`
	Token      string        `json:"token"` // the holder's own, for as long as it runs
	Start      StartKind     `json:"start"`
	Since      time.Time     `json:"since"`
	Expires    time.Time     `json:"expires"` // or when it was released; on the store's clock
	State      AgentState    `json:"state"`
	Interval   time.Duration `json:"interval,omitempty"` // of shipping
	Problem    string        `json:"problem,omitempty"`
	Stalled    bool          `json:"stalled,omitempty"`   // coverage is not advancing
	Journal    JournalRef    `json:"journal,omitzero"`    // the newest part written, by this holder or one before
	Displaced  *Process      `json:"displaced,omitempty"` // the holder that crashed or was forced out
	Renewals   *Renewals     `json:"renewals,omitempty"`
}

// Held reports whether the lease is in force at a time on the store's clock.
func (l Lease) Held(now time.Time) bool {
	return l.State != "" && l.State != Offline && now.Before(l.Expires)
}

// Lease is the node's lease, without any renewals under other keys; see ReadLease.
func (n Node) Lease() Record[Lease] { return leaseKind.record(n.Directory()) }

// Renewals says that a lease is renewed under other keys than its own. In a versioned
// bucket each write leaves a version, and a store slows down with each that a key has.
//
// The lease's own record then stays as it is for the whole term, live and with an end
// a century away. That keeps out the first release, which knows of no other keys.
type Renewals struct {
	Period  time.Duration `json:"period"`  // for which one key serves, counted from Since
	Expires time.Time     `json:"expires"` // the lease's real end, until it is first renewed
}

// RenewalIndex numbers the key that the renewals have reached by a time.
func (l Lease) RenewalIndex(now time.Time) uint32 {
	return uint32(max(0, now.Sub(l.Since)) / max(l.Renewals.Period, time.Millisecond))
}

// LeaseRenewals are the renewals of the node's lease. They lie outside the node's
// directory, where their delete markers would slow its listings down.
func (n Node) LeaseRenewals() Folder[Lease] {
	folder := renewalKind.folder(n.Formation.Directory())
	folder.dir += string(n.Name) + "/"
	return folder
}

// LeaseRenewal is one of the keys under which the holder of a token renews its lease.
func (n Node) LeaseRenewal(token string, index uint32) Record[Lease] {
	return n.LeaseRenewals().Record(fmt.Sprintf("%s-%08X", token, index))
}

// ReadLease returns the lease as it was last renewed, and the version of its own record.
func (n Node) ReadLease(ctx context.Context) (Lease, store.Version, error) {
	for tries := 1; ; tries++ {
		l, version, err := n.Lease().Get(ctx)
		if err != nil || l.Renewals == nil {
			return l, version, err
		}
		renewed, err := n.lastRenewal(ctx, l)
		switch {
		case err == nil:
			return renewed, version, nil
		case errors.Is(err, store.ErrNotFound) && tries < 3:
			// The holder has moved on to another key, or released the lease. Read it again.
		case errors.Is(err, store.ErrNotFound), errors.Is(err, ErrDamaged):
			return l.unrenewed(), version, nil
		default:
			return Lease{}, "", err
		}
	}
}

// unrenewed returns what a lease with Renewals amounts to when no renewal can be read.
func (l Lease) unrenewed() Lease {
	l.State = Starting
	l.Expires = l.Renewals.Expires
	l.Renewals = nil
	return l
}

// lastRenewal reads the newest renewal. It tries the key for the present time first, so that
// it needs no listing while the holder is at work.
func (n Node) lastRenewal(ctx context.Context, l Lease) (Lease, error) {
	renewed, _, err := n.LeaseRenewal(l.Token, l.RenewalIndex(n.Repo.Clock().Now())).Get(ctx)
	if err == nil && renewed.Held(n.Repo.Clock().Now()) {
		return renewed, nil
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, ErrDamaged) {
		return Lease{}, err
	}
	listing, err := n.Repo.store.List(ctx, n.LeaseRenewals().dir+l.Token+"-")
	if err != nil || len(listing) == 0 {
		return l.unrenewed(), err
	}
	renewed, _, err = n.LeaseRenewals().Record(path.Base(listing[len(listing)-1].Key)).Get(ctx)
	return renewed, err
}
