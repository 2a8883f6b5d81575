package repo

import "time"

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
	Journal    PageRef       `json:"journal,omitzero"`    // the newest page written, by this holder or one before
	Displaced  *Process      `json:"displaced,omitempty"` // the holder that crashed or was forced out
}

// Held reports whether the lease is in force at a time on the store's clock.
func (l Lease) Held(now time.Time) bool {
	return l.State != "" && l.State != Offline && now.Before(l.Expires)
}

// Lease is the node's lease.
func (n Node) Lease() Record[Lease] { return Record[Lease]{n.Repo, n.dir() + "lease", smallRecord} }
