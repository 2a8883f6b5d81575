package catalog

import (
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
)

// Forever is later than every real time.
var Forever = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// Period is the times from From to To, both included.
type Period struct {
	From time.Time `json:"earliest"`
	To   time.Time `json:"latest"`
}

// Contains reports whether t is in the period.
func (p Period) Contains(t time.Time) bool { return !t.Before(p.From) && !t.After(p.To) }

// Periods is a set of times. Its methods return it merged: in order, with a gap
// between neighbours.
type Periods []Period

// Merge joins the periods that overlap or touch.
func (ps Periods) Merge() Periods {
	var out Periods
	for _, p := range slices.SortedFunc(slices.Values(ps), func(a, b Period) int { return a.From.Compare(b.From) }) {
		if n := len(out) - 1; n >= 0 && !p.From.After(out[n].To.Add(time.Microsecond)) {
			out[n].To = clock.Later(out[n].To, p.To)
		} else if !p.To.Before(p.From) {
			out = append(out, p)
		}
	}
	return out
}

// Intersect returns the times that are in both sets.
func (ps Periods) Intersect(other Periods) Periods {
	var out Periods
	for _, a := range ps {
		for _, b := range other {
			if p := (Period{clock.Later(a.From, b.From), clock.Earlier(a.To, b.To)}); !p.To.Before(p.From) {
				out = append(out, p)
			}
		}
	}
	return out.Merge()
}

// Complement returns the times that are not in the set.
func (ps Periods) Complement() Periods {
	var out Periods
	var from time.Time
	for _, p := range ps.Merge() {
		if p.From.After(from) {
			out = append(out, Period{from, p.From.Add(-time.Microsecond)})
		}
		from = p.To.Add(time.Microsecond)
	}
	if from.Before(Forever) {
		out = append(out, Period{from, Forever})
	}
	return out
}

// Contains reports whether t is in the set.
func (ps Periods) Contains(t time.Time) bool {
	return slices.ContainsFunc(ps, func(p Period) bool { return p.Contains(t) })
}

// Last returns the latest period of a merged set.
func (ps Periods) Last() (Period, bool) {
	if len(ps) == 0 {
		return Period{}, false
	}
	return ps[len(ps)-1], true
}
