package repo

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Mark is a statement of coverage: all WAL that the node had at Time, on its
// own clock, lies before LSN and is stored.
type Mark struct {
	Time time.Time `json:"time"`
	LSN  wal.LSN   `json:"lsn"`

	// Flushed is when LSN was read from the server: a little after Time, so
	// that commits which did not wait for the disk have reached it.
	Flushed time.Time `json:"flushed"`

	// Offset bounds the node's clock minus the store's.
	Offset Offset `json:"offset"`

	// Coordinators bound a Citus worker's clock minus its coordinators', where its
	// agent can reach them.
	Coordinators []CoordinatorOffset `json:"coordinators,omitempty"`
	// Request is the latest request that the agent had seen before Time.
	Request string `json:"request,omitempty"`

	// Sync is set while the server holds back each commit until it is stored.
	Sync bool `json:"sync,omitempty"`
}

// Offset is a range for the difference between two clocks.
type Offset struct {
	Min time.Duration `json:"min"`
	Max time.Duration `json:"max"`
}

// CoordinatorOffset is an offset from the clock of a coordinator's system.
type CoordinatorOffset struct {
	System wal.SystemID `json:"system"`
	Offset
}

// OffsetBetween bounds one clock minus another at a local time.
func OffsetBetween(a, b *store.Clock, at time.Time) Offset {
	aLow, aHigh := a.Bounds(at)
	bLow, bHigh := b.Bounds(at)
	return Offset{Min: aLow.Sub(bHigh), Max: aHigh.Sub(bLow)}
}

// Width is how much the range leaves open.
func (o Offset) Width() time.Duration { return o.Max - o.Min }

// Middle is the best estimate within the range.
func (o Offset) Middle() time.Duration { return o.Min + o.Width()/2 }

// Union returns the smallest range that holds both.
func (o Offset) Union(other Offset) Offset {
	return Offset{min(o.Min, other.Min), max(o.Max, other.Max)}
}

// JournalPart is a part of a node's journal: its coverage and the index of its WAL.
// Its writer replaces it with longer versions of itself until it is full. The
// generation in its key keeps any other writer away.
type JournalPart struct {
	// Stored is where the WAL that was stored in order ended when the part
	// was written.
	Stored wal.LSN `json:"stored"`
	// Membership is a position at which a Citus node's newest membership record still held.
	Membership wal.LSN `json:"roster,omitempty"`
	// Memberships is how many membership records the system had. None is deleted before the
	// journal is.
	Memberships int `json:"rosters,omitempty"`

	// TracksImages says that the spans list their unwritten pages. Those of the first release
	// do not.
	TracksImages bool `json:"tracks_images,omitempty"`

	Marks []Mark     `json:"marks,omitempty"`
	Spans []wal.Span `json:"spans,omitempty"`
}

// JournalRef names a JournalPart. Parts sort by generation and sequence.
type JournalRef struct {
	Generation Generation   `json:"generation"`
	Sequence   uint32       `json:"sequence"`
	Timeline   wal.Timeline `json:"timeline"`
	Start      wal.LSN      `json:"start"` // none of its spans starts earlier
}

// After reports whether p was started after other.
func (p JournalRef) After(other JournalRef) bool {
	return p.Generation > other.Generation || p.Generation == other.Generation && p.Sequence > other.Sequence
}

// JournalPart is a part of the system's journal.
func (s System) JournalPart(p JournalRef) Record[JournalPart] {
	name := fmt.Sprintf("%08X-%08X-%08X-%08X-%08X",
		uint32(p.Generation), p.Sequence, uint32(p.Timeline), uint64(p.Start)>>32, uint32(p.Start))
	return journalKind.folder(s.Directory()).Record(name)
}

// JournalParts lists the journal, oldest part first.
func (s System) JournalParts(ctx context.Context) ([]JournalRef, error) {
	dir := journalKind.key(s.Directory())
	listing, err := s.Repo.store.List(ctx, dir)
	var parts []JournalRef
	for _, entry := range listing {
		if f, ok := hexFields(strings.TrimPrefix(entry.Key, dir), 5); ok {
			parts = append(parts, JournalRef{Generation(f[0]), uint32(f[1]), wal.Timeline(f[2]), wal.LSN(f[3]<<32 | f[4])})
		}
	}
	return parts, err
}

// LastMark returns the part's newest mark.
func (p JournalPart) LastMark() (Mark, bool) {
	if len(p.Marks) == 0 {
		return Mark{}, false
	}
	return p.Marks[len(p.Marks)-1], true
}
