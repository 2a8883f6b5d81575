package retention

import (
	"cmp"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file decides, and does no I/O.

// unwatched is how long a node can go without coverage before the time stops
// counting towards retention.
const unwatched = time.Hour

// windowStart returns the time from which a node must stay recoverable: the
// retention back from now, not counting pauses. latest is the node's newest
// coverage; a silence since then is a pause still going on.
func windowStart(now, latest time.Time, retention time.Duration, pauses []repo.Pause) time.Time {
	at := now
	if !latest.IsZero() && now.Sub(latest) > unwatched {
		at = latest
	}
	slices.SortFunc(pauses, func(a, b repo.Pause) int { return b.To.Compare(a.To) })
	for _, p := range pauses {
		if !p.From.Before(at) {
			continue
		}
		watched := max(0, at.Sub(p.To))
		if watched >= retention {
			break
		}
		at = p.From
		retention -= watched
	}
	return at.Add(-retention)
}

// need is a range of WAL that must be kept along one history.
type need struct {
	history wal.History
	wal.Range
}

// verdict is what one system keeps.
type verdict struct {
	backups map[repo.BackupID]bool
	needs   []need
}

// decide works out what a node needs to be recoverable from start on. A node that has departed
// keeps nothing older. Any other keeps its last chain, however old that is.
func decide(n *catalog.Node, kept []repo.Kept, start, now time.Time, departed bool) map[*catalog.System]*verdict {
	verdicts := map[*catalog.System]*verdict{}
	for _, s := range n.Systems {
		v := &verdict{backups: map[repo.BackupID]bool{}}
		verdicts[s] = v
		for _, b := range s.Backups {
			// Of the extra backups in a chain, those that stay are chosen below. One that casts
			// doubt on others must outlast them.
			mayGo := b.Extra && b.Tracking.Missed == 0 && n.Uses(b)
			if b.Finished.After(start) && !mayGo || s.KeptUntil(b).After(now) {
				v.keepBackup(s, b)
			}
		}
		for _, k := range kept {
			if part, ok := k.Of(s.System); ok {
				v.keepPart(s, part)
			}
		}
	}
	for i, chain := range n.Chains {
		if chain.To.Before(start) && (departed || i < len(n.Chains)-1) {
			continue
		}
		// The chain's first moment that is wanted needs the last backup before it. A backup
		// with wrong pages does not take the place of a sound one.
		isSound := chain.Branch.System.IsSound
		first := start
		base := 0
		if chain.From.After(first) {
			first = chain.From
		}
		for j, b := range chain.Backups {
			if !b.Finished.After(first) && (isSound(b) || !isSound(chain.Backups[base])) {
				base = j
			}
		}
		v := verdicts[chain.Branch.System]
		from := wal.MaxLSN
		for _, b := range thinned(chain.Backups[base:], now, isSound) {
			v.backups[b.ID] = true
		}
		for j, b := range chain.Backups {
			if j >= base || v.backups[b.ID] && b.Finished.After(start) {
				from = min(from, b.WAL.Start)
			}
		}
		// What follows a gap stays too, in case the gap is filled.
		v.needs = append(v.needs, need{chain.Branch.History, wal.Range{Start: from, End: wal.MaxLSN}})
	}
	if branch := n.Current(); branch != nil && !departed {
		// The agent resumes from its last unit, and a next backup needs what follows.
		from := max(branch.Head.Stored, branch.HeadRef.Start, 1) - 1
		verdicts[branch.System].needs = append(verdicts[branch.System].needs, need{branch.History, wal.Range{Start: from.Floor(branch.System.Info.Unit()), End: wal.MaxLSN}})
	}
	return verdicts
}

// keepBackup keeps a backup with the WAL that makes it consistent.
func (v *verdict) keepBackup(s *catalog.System, b repo.Backup) {
	v.backups[b.ID] = true
	v.needs = append(v.needs, need{historyOf(s, b.EndTimeline), wal.Range{Start: b.WAL.Start, End: max(b.WAL.End, b.Covered)}})
}

// keepPart keeps a node's part of a kept moment. The backups that cast doubt on it stay too, since nothing
// else tells of that.
func (v *verdict) keepPart(s *catalog.System, part repo.KeptNode) {
	v.backups[part.Backup] = true
	v.needs = append(v.needs, need{historyOf(s, part.Timeline), part.WAL})
	if b, ok := s.Backup(part.Backup); ok {
		for _, other := range s.Backups {
			if other.Doubts(b) {
				v.keepBackup(s, other)
			}
		}
	}
}

// standsAlone reports whether a backup stays without all the WAL that follows it.
func (v *verdict) standsAlone(b repo.Backup) bool {
	return v.backups[b.ID] && !slices.ContainsFunc(v.needs, func(n need) bool {
		return n.End == wal.MaxLSN && n.Start <= b.WAL.Start && n.history.Includes(b.EndTimeline, b.WAL.End)
	})
}

// historyOf returns the history of the branch that ends in a timeline, or nil if there is
// none.
func historyOf(s *catalog.System, t wal.Timeline) wal.History {
	if branch := s.BranchOf(t); branch != nil {
		return branch.History
	}
	return nil
}

// uses reports whether some need has a use for a timeline's WAL in a range.
func (v *verdict) uses(t wal.Timeline, r wal.Range, segment wal.Size) bool {
	return slices.ContainsFunc(v.needs, func(n need) bool {
		entry, ok := n.history.HistoryEntry(t)
		// Replay reads whole segments.
		return ok && r.Clip(wal.Range{Start: n.Start.Floor(segment), End: min(n.End, entry.End)}).Len() > 0
	})
}

// expiredWAL returns the objects that nothing needs: those outside the verdict
// and before every hold, and pieces that a larger object has replaced.
func (v *verdict) expiredWAL(s *catalog.System, held wal.LSN, now time.Time) []repo.WALObject {
	var expired []repo.WALObject
	objects := slices.SortedFunc(slices.Values(s.WAL), func(a, b repo.WALObject) int {
		return cmp.Or(cmp.Compare(a.Timeline, b.Timeline), cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End))
	})
	var outer repo.WALObject
	for _, o := range objects {
		// A timeline without a journal is one that an agent has only just begun.
		known := historyOf(s, o.Timeline) != nil || o.Age(now) > unwatched && s.Current() != nil && o.Timeline < s.Current().Timeline()
		switch {
		case o.Timeline == outer.Timeline && o.End <= outer.End:
			expired = append(expired, o)
		case known && o.End <= held.Floor(s.Info.SegmentSize) && !v.uses(o.Timeline, o.Range, s.Info.SegmentSize):
			expired = append(expired, o)
		case o.Age(now) > replacedGrace && !slices.Contains(s.Findings.Damaged, s.WALKey(o)):
			outer = o
		}
	}
	return expired
}

// replacedGrace is how long a piece outlives the object that replaces it, so
// that a listing in progress finds one or the other.
const replacedGrace = time.Minute

// expiredJournalParts returns the journal parts that describe no WAL that is needed.
func (v *verdict) expiredJournalParts(s *catalog.System, held wal.LSN) []repo.JournalRef {
	var expired []repo.JournalRef
	ends := map[wal.Timeline]wal.LSN{}
	for i, p := range slices.Backward(s.JournalParts) {
		end, followed := ends[p.Timeline]
		ends[p.Timeline] = p.Start
		if !followed {
			end = wal.MaxLSN - 1
			// A timeline's last part is what makes it known, so it goes last.
			if i == len(s.JournalParts)-1 || slices.ContainsFunc(s.WAL, func(o repo.WALObject) bool { return o.Timeline == p.Timeline }) {
				continue
			}
		}
		// A part's marks reach a little past the start of the next one. Its first may be at its own start,
		// and then tells of the WAL before that.
		covers := wal.Range{Start: max(p.Start, 1) - 1, End: max(end, p.Start) + 1}
		if (end < held || !followed && held == wal.MaxLSN) && !v.uses(p.Timeline, covers, s.Info.SegmentSize) {
			expired = append(expired, p)
		}
	}
	return expired
}
