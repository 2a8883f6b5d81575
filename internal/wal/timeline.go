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

// Leg is the part of a history that one timeline wrote.
type Leg struct {
	Timeline Timeline `json:"timeline"`
	Range
	Origin *Origin `json:"origin,omitempty"` // set if Tidemark's own recovery began this timeline
}

// History is a timeline and its ancestors, oldest first. The legs adjoin; the
// first starts at zero and the last ends at MaxLSN.
type History []Leg

// Origin says which recovery began a timeline. It is kept as a comment in the
// history file, because PostgreSQL hands that on to every standby and later
// timeline, and shows it to any replication client.
type Origin struct {
	Fork       bool      `json:"fork"` // a copy, not the formation itself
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
	var next Leg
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
		// short of. Such a leg is empty.
		for i := range h {
			h[i].Start, h[i].End = min(h[i].Start, next.End), min(h[i].End, next.End)
		}
		next = Leg{Range: Range{Start: next.End}}
	}
	next.Timeline, next.End = timeline, MaxLSN
	return append(h, next), nil
}

// Timeline is the timeline whose history this is.
func (h History) Timeline() Timeline { return h[len(h)-1].Timeline }

// At returns the leg that wrote a position.
func (h History) At(l LSN) Leg {
	for _, leg := range h {
		if l < leg.End {
			return leg
		}
	}
	return h[len(h)-1]
}

// Leg returns the leg of a timeline, if it is part of the history.
func (h History) Leg(t Timeline) (Leg, bool) {
	for _, leg := range h {
		if leg.Timeline == t {
			return leg, true
		}
	}
	return Leg{}, false
}

// Includes reports whether all that timeline t had written up to end is part
// of the history.
func (h History) Includes(t Timeline, end LSN) bool {
	leg, ok := h.Leg(t)
	return ok && end <= leg.End
}

// File writes the history as a file that PostgreSQL and ParseHistory read.
func (h History) File() ([]byte, error) {
	var file []byte
	for i, leg := range h {
		if leg.Origin != nil {
			comment, err := leg.Origin.Comment()
			if err != nil {
				return nil, err
			}
			file = append(file, comment...)
		}
		if i < len(h)-1 {
			file = fmt.Appendf(file, "%d\t%s\tunknown\n", leg.Timeline, leg.End)
		}
	}
	return file, nil
}
