package retention_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	day     = 24 * time.Hour
	step    = 12 * time.Hour
	window  = 10 * day
	segment = 1 << 20
)

// world writes what a formation's agents would, and remembers the truth.
type world struct {
	*testing.T
	memory    *storetest.Memory
	formation repo.Formation
	now       time.Time
	steps     []time.Time // when each watched step began
	nodes     []*node
}

// moment is where a node's log stood at a time.
type moment struct {
	time    time.Time
	system  repo.System
	history wal.History
	lsn     wal.LSN
}

// backup is a backup with the keys of all its data.
type backup struct {
	repo.Backup
	system    repo.System
	keys      []string
	heldUntil time.Time
}

type node struct {
	moment
	past     []moment
	backups  []*backup
	packs    []repo.Pack // of the last backup
	ref      repo.JournalRef
	page     repo.JournalPart
	timeline wal.Timeline // the highest so far
	stopped  bool
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func newWorld(t *testing.T, names ...repo.NodeName) *world {
	w := &world{T: t, memory: new(storetest.Memory), now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)}
	w.memory.SetTime(w.now)
	r, err := repo.Create(t.Context(), w.memory)
	w.ok(err)
	w.formation = r.Formation("default")
	for _, name := range names {
		n := &node{moment: moment{system: w.formation.Node(name).System(900)}}
		w.nodes = append(w.nodes, n)
		w.initdb(n)
		w.ok(n.system.Enrol(t.Context(), repo.Arrival{}))
	}
	return w
}

// initdb counts identifiers down, so that their order is not that of time.
func (w *world) initdb(n *node) {
	n.system.ID--
	n.history, n.timeline, n.lsn, n.packs = wal.History{{Timeline: 1, Range: wal.Range{End: wal.MaxLSN}}}, 1, 1<<32-20*segment, nil
	n.ref = repo.JournalRef{Generation: n.ref.Generation + 1}
	w.ok(n.system.Info().Create(w.Context(), repo.SystemInfo{Version: 17, SegmentSize: segment}))
}

// branch starts a timeline: by failover, or by a restore to some steps ago.
func (w *world) branch(n *node, back int) {
	if len(n.past) <= back || n.past[len(n.past)-1-back].system.ID != n.system.ID {
		return
	}
	from := n.past[len(n.past)-1-back]
	n.timeline++
	entry := wal.HistoryEntry{Timeline: n.timeline, Range: wal.Range{Start: from.lsn, End: wal.MaxLSN}}
	if back > 0 {
		entry.Origin = &wal.Origin{Target: from.time, Created: w.now.Add(time.Minute)}
	}
	n.history, n.lsn, n.ref = append(slices.Clone(from.history), entry), from.lsn, repo.JournalRef{Generation: n.ref.Generation + 1}
	n.history[len(n.history)-2].End = from.lsn
	file, err := n.history.File()
	w.ok(err)
	w.ok(n.system.PutHistory(w.Context(), n.timeline, file))
}

// advance lets a step pass, in which every running node ships a segment.
func (w *world) advance() {
	w.steps, w.now = append(w.steps, w.now), w.now.Add(step)
	w.memory.SetTime(w.now)
	for _, n := range w.nodes {
		if n.stopped {
			continue
		}
		if n.ref.Sequence == 0 || len(n.page.Marks) == 3 {
			n.ref.Sequence++
			n.ref.Timeline, n.ref.Start, n.page = n.timeline, n.lsn, repo.JournalPart{}
		}
		// Expiry reads only the names of WAL objects.
		for _, size := range []wal.LSN{100, segment} {
			o := repo.WALObject{Timeline: n.timeline, Range: wal.Range{Start: n.lsn, End: n.lsn + size}}
			w.ok(n.system.PutWAL(w.Context(), o, nil))
		}
		n.time, n.lsn = w.now, n.lsn+segment
		n.page.Stored, n.page.Marks = n.lsn, append(n.page.Marks, repo.Mark{Time: w.now, LSN: n.lsn})
		w.ok(n.system.JournalPart(n.ref).Set(w.Context(), n.page))
		n.past = append(n.past, n.moment)
	}
}

// pause makes the clocks jump ahead.
func (w *world) pause(d time.Duration) {
	for _, n := range w.nodes {
		if !n.stopped {
			w.ok(n.system.Node.Pauses().Record(w.now.Format("20060102T15")).Set(w.Context(), repo.Pause{From: w.now, To: w.now.Add(d)}))
		}
	}
	w.now = w.now.Add(d)
}

var onePage = repo.LZ4.Compress(nil, []byte("page"))

// packBuffer spares each tiny pack the allocation of a full one.
var packBuffer []byte

// backUp writes a backup within the last step that shares some packs with the
// one before. One that fails leaves only its pack.
func (w *world) backUp(n *node, shared int, fails bool) *backup {
	ctx, id := w.Context(), repo.BackupID(fmt.Sprintf("%s-%d", w.now.Format("20060102T150405Z"), len(n.backups)))
	pack := n.system.NewPack(id, 0, packBuffer)
	pack.Add(onePage, []repo.PageInfo{{Len: 4}})
	packs := []repo.Pack{pack.Close()}
	for _, p := range n.packs[:min(shared, len(n.packs))] {
		if _, err := w.memory.ReadAt(ctx, n.system.PackKey(p), nil, 0); err == nil {
			packs = append(packs, p)
		}
	}
	var err error
	packBuffer, err = pack.Store(ctx)
	if w.ok(err); fails {
		return nil
	}
	b := &backup{system: n.system, keys: []string{n.system.ManifestKey(id), n.system.SourceInfo(id).Key()}, Backup: repo.Backup{
		ID: id, Timeline: n.timeline, EndTimeline: n.timeline, WAL: wal.Range{Start: n.lsn - 5000, End: n.lsn - 1000},
		Started: w.now.Add(-2 * time.Hour), Finished: w.now.Add(-time.Hour), Covered: n.lsn - 500,
	}}
	for _, p := range packs {
		b.keys = append(b.keys, n.system.PackKey(p))
	}
	_, err = n.system.PutManifest(ctx, id, packs, new(repo.ManifestWriter))
	w.ok(err)
	w.ok(n.system.SourceInfo(id).Create(ctx, repo.SourceInfo{}))
	w.ok(b.record().Create(ctx, b.Backup))
	n.backups, n.packs = append(n.backups, b), packs
	return b
}

func (b *backup) record() repo.Record[repo.Backup] { return b.system.Backups().Record(string(b.ID)) }

func (w *world) keep(b *backup, d time.Duration) {
	b.KeepUntil = w.now.Add(d + time.Hour)
	w.ok(b.record().Set(w.Context(), b.Backup))
}

func (w *world) hold(b *backup, d time.Duration) {
	b.heldUntil = w.now.Add(d + time.Hour)
	w.ok(b.system.Holds().Record(string(b.ID)).Set(w.Context(), repo.Hold{Backups: []repo.BackupID{b.ID}, From: b.WAL.Start, Expires: b.heldUntil}))
}

func (w *world) retire(n *node) {
	n.stopped = true
	w.ok(n.system.Retirement().Set(w.Context(), repo.Retirement{Time: w.now}))
}

// days runs a quiet time with a backup of every running node each day.
func (w *world) days(count int) {
	for range count {
		w.advance()
		w.advance()
		for _, n := range w.nodes {
			if !n.stopped {
				w.backUp(n, 1, false)
			}
		}
	}
}
