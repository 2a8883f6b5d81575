// Package wal understands PostgreSQL's write-ahead log: positions, timelines
// and records. It does no I/O.
package wal

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// PageSize is the size of a WAL page and of a data page in a stock build.
const PageSize = 8192

// LSN is a byte position in the log.
type LSN uint64

// MaxLSN is later than every real position.
const MaxLSN LSN = math.MaxUint64

// ParseLSN reads PostgreSQL's notation, such as 16/B374D848.
func ParseLSN(s string) (LSN, error) {
	high, low, _ := strings.Cut(strings.TrimSpace(s), "/")
	h, errHigh := strconv.ParseUint(high, 16, 32)
	l, errLow := strconv.ParseUint(low, 16, 32)
	if errHigh != nil || errLow != nil {
		return 0, fmt.Errorf("%q is not an LSN such as 16/B374D848", s)
	}
	return LSN(h<<32 | l), nil
}

func (l LSN) String() string { return fmt.Sprintf("%X/%X", uint64(l)>>32, uint32(l)) }

// MarshalText implements encoding.TextMarshaler.
func (l LSN) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *LSN) UnmarshalText(text []byte) (err error) {
	*l, err = ParseLSN(string(text))
	return err
}

// Floor rounds l down to a multiple of size.
func (l LSN) Floor(size Size) LSN { return l - l%LSN(size) }

// Ceil rounds l up to a multiple of size.
func (l LSN) Ceil(size Size) LSN { return (l + LSN(size) - 1).Floor(size) }

// Size is the length of a segment, a page or another aligned part of the log.
type Size uint32

// ValidSegment reports whether PostgreSQL allows segments of this size.
func (s Size) ValidSegment() bool { return s >= 1<<20 && s <= 1<<30 && s&(s-1) == 0 }

// Range is the positions from Start up to, but not including, End.
type Range struct {
	Start LSN `json:"start"`
	End   LSN `json:"end"`
}

// Len is the number of bytes in the range.
func (r Range) Len() int64 { return int64(max(r.End, r.Start) - r.Start) }

// Clip returns the part of r that lies in other.
func (r Range) Clip(other Range) Range {
	start := max(r.Start, other.Start)
	return Range{start, max(start, min(r.End, other.End))}
}

// Contains reports whether l lies in the range.
func (r Range) Contains(l LSN) bool { return r.Start <= l && l < r.End }

func (r Range) String() string { return r.Start.String() + " to " + r.End.String() }

// SystemID is the number that initdb gives a cluster. Its copies share it.
type SystemID uint64

// ParseSystemID reads the decimal form.
func ParseSystemID(s string) (SystemID, error) {
	n, err := strconv.ParseUint(s, 10, 64)
	return SystemID(n), err
}

// Created is when initdb ran, which it puts in the upper half.
func (id SystemID) Created() time.Time { return time.Unix(int64(id>>32), 0).UTC() }

func (id SystemID) String() string { return strconv.FormatUint(uint64(id), 10) }

// MarshalText makes the number a JSON string; it does not fit a float.
func (id SystemID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *SystemID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseSystemID(string(text))
	return err
}

// XID is a transaction's number on one node.
type XID uint32

// ParseXID reads a transaction's number, with or without its epoch.
func ParseXID(s string) (XID, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 64)
	if err != nil || XID(n) <= Frozen {
		return 0, fmt.Errorf("%q is not a transaction's number", s)
	}
	return XID(n), nil
}

// OID is an object's number on one node.
type OID uint32

// SegmentName is PostgreSQL's file name for the segment that holds a position.
func SegmentName(timeline Timeline, at LSN, size Size) string {
	return fmt.Sprintf("%08X%08X%08X", uint32(timeline), uint64(at)>>32, uint32(at)/uint32(size))
}

// ParseSegmentName returns a segment's timeline and first position.
func ParseSegmentName(name string, size Size) (Timeline, LSN, bool) {
	if len(name) != 24 {
		return 0, 0, false
	}
	var parts [3]uint64
	for i := range parts {
		var err error
		if parts[i], err = strconv.ParseUint(name[8*i:8*i+8], 16, 32); err != nil {
			return 0, 0, false
		}
	}
	low := parts[2] * uint64(size)
	return Timeline(parts[0]), LSN(parts[1]<<32 | low), parts[0] != 0 && low <= math.MaxUint32
}
