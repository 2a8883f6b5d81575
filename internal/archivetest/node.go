package archivetest

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Node is a server with its agent. What it writes to its log reaches the repository
// at the next Ship or Backup.
type Node struct {
	// System is the node's place in the repository, for records that have no method here.
	System repo.System
	// Limits go into the source info of later backups. They allow prepared transactions.
	Limits wal.Limits
	// Mark is the pattern for later marks. Ship fills in the times and the position, so
	// a test sets the rest here: Sync, Request or the clock's offsets.
	Mark repo.Mark

	archive *Archive
	log     log
	history wal.History
	shipped wal.LSN // the log is stored, or lost, up to here
	indexed wal.LSN // the journal's next span starts here
	journal repo.JournalRef

	lastXID     wal.XID
	prepared    map[wal.GID]wal.Prepared
	decided     []wal.GID
	memberships int
}

// Node adds a node that has belonged to the formation since At(0). It has no backup yet,
// and no agent holds its lease.
func (a *Archive) Node(name repo.NodeName) *Node {
	a.t.Helper()
	a.nodes++
	system := a.Formation.Node(name).System(wal.SystemID(At(0).Unix()<<32 + int64(a.nodes)))
	n := &Node{
		System:   system,
		Limits:   wal.Limits{Connections: 100, PreparedTransactions: 10},
		archive:  a,
		log:      log{system: system.ID},
		history:  wal.History{{Timeline: 1, Range: wal.Range{End: wal.MaxLSN}}},
		shipped:  logStart,
		indexed:  logStart,
		journal:  repo.JournalRef{Generation: 1},
		lastXID:  1000,
		prepared: map[wal.GID]wal.Prepared{},
	}
	a.Must(system.Info().Create(a.t.Context(), repo.SystemInfo{Version: Version, SegmentSize: SegmentSize}))
	a.Must(system.Arrival().Set(a.t.Context(), repo.Arrival{Time: At(0), Created: At(0)}))
	a.Must(system.Enrol(a.t.Context(), repo.Arrival{Time: At(0), Created: At(0)}))
	n.SetLease(repo.Lease{State: repo.Offline})
	n.Fill(8)
	return n
}

// SetLease writes the node's lease, in the generation of its journal.
func (n *Node) SetLease(lease repo.Lease) {
	n.archive.t.Helper()
	lease.Generation = n.journal.Generation
	n.archive.Must(n.System.Lease().Set(n.archive.t.Context(), lease))
}

// Position returns the end of the node's log.
func (n *Node) Position() wal.LSN { return n.log.end() }

// Shipment names the objects that one call of Ship wrote.
type Shipment struct {
	WALKeys    []string
	JournalKey string
}

// Ship stores the WAL that is not stored yet, and a journal part with one span for it.
// The part's mark says that the archive covers the node up to the given time.
func (n *Node) Ship(at time.Time) Shipment {
	a := n.archive
	a.t.Helper()
	var shipment Shipment
	end := n.Position()
	for n.shipped < end {
		object := repo.WALObject{
			Timeline: n.history.Timeline(),
			Range:    wal.Range{Start: n.shipped, End: min(end, (n.shipped + 1).Ceil(SegmentSize))},
		}
		var chunks []repo.Chunk
		for plain := range slices.Chunk(n.log.bytes(object.Range), repo.MaxChunk) {
			chunks = append(chunks, repo.LZ4.Compress(nil, plain))
		}
		a.Must(n.System.PutWAL(a.t.Context(), object, chunks))
		shipment.WALKeys = append(shipment.WALKeys, n.System.WALKey(object))
		n.shipped = object.End
	}

	mark := n.Mark
	mark.Time = at
	mark.Flushed = at
	mark.LSN = end
	part := repo.JournalPart{Stored: end, Memberships: n.memberships, TracksImages: true, Marks: []repo.Mark{mark}}
	if n.indexed < end {
		span, err := n.log.summarize(n.indexed)
		a.Must(err)
		part.Spans = []wal.Span{span}
	}
	n.journal.Sequence++
	n.journal.Timeline = n.history.Timeline()
	n.journal.Start = n.indexed
	n.indexed = end
	record := n.System.JournalPart(n.journal)
	a.Must(record.Create(a.t.Context(), part))
	shipment.JournalKey = record.Key()
	return shipment
}

// Backup stores a backup of one file that starts and finishes at the given time, and
// ships the WAL up to its end. The edits change its record before that is written.
func (n *Node) Backup(at time.Time, edits ...func(*repo.Backup)) repo.Backup {
	a := n.archive
	a.t.Helper()
	ctx := a.t.Context()
	n.Ship(at) // A span then starts where the backup does.
	start := n.Fill(8).LSN
	end := n.Fill(8).End
	n.Ship(at)
	b := repo.Backup{
		ID:          repo.NewBackupID(at),
		Timeline:    n.history.Timeline(),
		EndTimeline: n.history.Timeline(),
		WAL:         wal.Range{Start: start, End: end},
		Started:     at.Add(-n.Mark.Offset.Middle()),
		Finished:    at,
		Covered:     end,
		Files:       1,
		Size:        repo.PageSize,
	}
	for _, edit := range edits {
		edit(&b)
	}

	page := bytes.Repeat([]byte{1}, repo.PageSize)
	packWriter := n.System.NewPack(b.ID, 0, nil)
	packWriter.Add(repo.LZ4.Compress(nil, page), []repo.PageInfo{repo.DescribePage(page)})
	pack := packWriter.Close()
	_, err := packWriter.Store(ctx)
	a.Must(err)
	var manifest repo.ManifestWriter
	a.Must(manifest.Add(repo.File{Path: "base/5/16384", Size: repo.PageSize, Extents: []repo.Extent{{0, 0, 1}}}))
	_, err = n.System.PutManifest(ctx, b.ID, []repo.Pack{pack}, &manifest)
	a.Must(err)

	info := repo.SourceInfo{Limits: n.Limits, Decided: n.decided}
	for _, gid := range slices.Sorted(maps.Keys(n.prepared)) {
		p := n.prepared[gid]
		p.LSN = 0 // A backup does not know where a transaction was prepared.
		info.Prepared = append(info.Prepared, p)
	}
	a.Must(n.System.SourceInfo(b.ID).Create(ctx, info))
	a.Must(n.System.Backups().Record(string(b.ID)).Create(ctx, b))
	return b
}

// PackKey returns the key of the one pack that a backup has.
func (n *Node) PackKey(b repo.Backup) string { return n.System.PackKey(repo.Pack{Backup: b.ID}) }

// Gap loses the WAL that has not been shipped, with the rest of its segment, as when a
// replication slot is dropped. It returns the range that the archive will lack.
func (n *Node) Gap() wal.Range {
	n.SwitchSegment()
	lost := wal.Range{Start: n.shipped, End: n.Position()}
	n.shipped = lost.End
	n.indexed = lost.End
	return lost
}

// Promote starts the next timeline after a record, as a standby does that has replayed
// no further. What was shipped beyond the record stays stored on the old timeline.
// Promote does not take back the node's list of prepared transactions.
func (n *Node) Promote(after Record) wal.Timeline {
	a := n.archive
	a.t.Helper()
	if after.End < n.history[len(n.history)-1].Start {
		a.t.Fatalf("archivetest: the record at %s is not on the current timeline", after.LSN)
	}
	timeline := n.history.Timeline() + 1
	n.history[len(n.history)-1].End = after.End
	n.history = append(n.history, wal.HistoryEntry{Timeline: timeline, Range: wal.Range{Start: after.End, End: wal.MaxLSN}})
	file, err := n.history.File()
	a.Must(err)
	a.Must(n.System.PutHistory(a.t.Context(), timeline, file))
	n.log.truncate(after)
	// A timeline's first segment begins with a copy of its parent's.
	n.shipped = after.End.Floor(SegmentSize)
	n.indexed = after.End
	return timeline
}

// JoinCitus stores a membership record which says that, from the given time and the end
// of the log on, the node is a group of the database "app". Group 0 is the coordinator.
// The members are the coordinator and the given workers; group N is at "nodeN:5432".
func (n *Node) JoinCitus(at time.Time, group repo.Group, workers ...repo.Group) {
	a := n.archive
	a.t.Helper()
	database := repo.CitusDatabase{Name: "app", Group: group, Transactions: distTransaction}
	for _, member := range append([]repo.Group{0}, workers...) {
		database.Members = append(database.Members, repo.Member{Group: member, Host: fmt.Sprint("node", member), Port: 5432})
	}
	moment := repo.Moment{Time: at, LSN: n.Position()}
	n.memberships++
	a.Must(n.System.Memberships().Record(fmt.Sprintf("%08X", n.memberships)).Create(a.t.Context(), repo.Membership{
		Timeline: n.history.Timeline(), From: moment, Since: moment, Databases: []repo.CitusDatabase{database},
	}))
}
