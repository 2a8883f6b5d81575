package wal

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Timeline numbers a branch of the log. Every promotion starts a new one.
type Timeline uint32

// HistoryName is PostgreSQL's name for the timeline's history file.
func (t Timeline) HistoryName() string { return fmt.Sprintf("%08X.history", uint32(t)) }

// ParseHistoryName returns the timeline that a history file describes.
func ParseHistoryName(name string) (Timeline, bool) {
	digits, ok := strings.CutSuffix(name, ".history")
	n, err := strconv.ParseUint(digits, 16, 32)
	return Timeline(n), ok && len(digits) == 8 && err == nil
}

// HistoryEntry is the part of a history that one timeline wrote.
type HistoryEntry struct {
	Timeline Timeline `json:"timeline"`
	Range
	// Origin is set if Tidemark's own recovery began this timeline.
	Origin *Origin `json:"origin,omitempty"`
}

// History is a timeline and its ancestors, oldest first. The entries adjoin: the first starts
// at zero, and the last ends at MaxLSN.
type History []HistoryEntry

// Origin says which recovery began a timeline. It is kept as a comment in the
// history file, because PostgreSQL hands that on to every standby and later
// timeline, and shows it to any replication client.
type Origin struct {
	// Fork is set if the recovery made a copy, and did not restore the formation itself.
	Fork       bool      `json:"fork"`
	ID         string    `json:"id,omitempty"`
	Name       string    `json:"name"`
	Repository string    `json:"repository"`
	Formation  string    `json:"formation"`
	Node       string    `json:"node"`
	Target     time.Time `json:"target"`
	Created    time.Time `json:"created"`
}

const originPrefix = "# tidemark "

// Comment is the line to append to the new timeline's history file.
func (o Origin) Comment() (string, error) {
	text, err := json.Marshal(o)
	return originPrefix + string(text) + "\n", err
}

// ParseHistory reads the history file of a timeline. Timeline 1 has none.
func ParseHistory(timeline Timeline, file []byte) (History, error) {
	var h History
	var next HistoryEntry
	for line := range strings.Lines(string(file)) {
		if text, ok := strings.CutPrefix(line, originPrefix); ok {
			next.Origin = new(Origin)
			if err := json.Unmarshal([]byte(text), next.Origin); err != nil {
				return nil, fmt.Errorf("%s: %w", timeline.HistoryName(), err)
			}
			continue
		}
		fields := strings.Fields(line)
		if len(fields) == 0 || fields[0][0] == '#' {
			continue
		}
		parent, err := strconv.ParseUint(fields[0], 10, 32)
		if err == nil && len(fields) > 1 {
			next.End, err = ParseLSN(fields[1])
		}
		next.Timeline = Timeline(parent)
		if err != nil || len(fields) < 2 || parent == 0 || next.Timeline >= timeline ||
			len(h) > 0 && next.Timeline <= h.Timeline() {
			return nil, fmt.Errorf("%s: bad line %q", timeline.HistoryName(), strings.TrimSpace(line))
		}
		h = append(h, next)
		// Older servers list an ancestor that a recovery aimed at but stopped
		// short of. Such an entry is empty.
		for i := range h {
			h[i].Start = min(h[i].Start, next.End)
			h[i].End = min(h[i].End, next.End)
		}
		next = HistoryEntry{Range: Range{Start: next.End}}
	}
	next.Timeline = timeline
	next.End = MaxLSN
	return append(h, next), nil
}

// Timeline is the timeline whose history this is.
func (h History) Timeline() Timeline { return h[len(h)-1].Timeline }

// At returns the entry of the timeline that wrote a position.
func (h History) At(l LSN) HistoryEntry {
	for _, entry := range h {
		if l < entry.End {
			return entry
		}
	}
	return h[len(h)-1]
}

// HistoryEntry returns a timeline's entry, if it is part of the history.
func (h History) HistoryEntry(t Timeline) (HistoryEntry, bool) {
	for _, entry := range h {
		if entry.Timeline == t {
			return entry, true
		}
	}
	return HistoryEntry{}, false
}

// Includes reports whether all that timeline t had written up to end is part
// of the history.
func (h History) Includes(t Timeline, end LSN) bool {
	entry, ok := h.HistoryEntry(t)
	return ok && end <= entry.End
}

// File writes the history as a file that PostgreSQL and ParseHistory read.
func (h History) File() ([]byte, error) {
	var file []byte
	for i, entry := range h {
		if entry.Origin != nil {
			comment, err := entry.Origin.Comment()
			if err != nil {
				return nil, err
			}
			file = append(file, comment...)
		}
		if i < len(h)-1 {
			file = fmt.Appendf(file, "%d\t%s\tunknown\n", entry.Timeline, entry.End)
		}
	}
	return file, nil
}
