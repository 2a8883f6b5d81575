package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/status"
)

const timeLineWidth = 60

// printTimeLine draws each node's windows and backups up to now. A gap takes at
// least one character, however short it is.
func printTimeLine(w io.Writer, s *status.Formation) {
	start := s.Time
	pad := 0
	for _, n := range s.Nodes {
		if periods := s.Recent(n.Periods()); len(periods) > 0 && periods[0].From.Before(start) {
			start = periods[0].From
		}
		pad = max(pad, len(n.Name))
	}
	if !start.Before(s.Time) {
		return
	}
	cell := func(t time.Time) int {
		return min(max(int(float64(t.Sub(start))/float64(s.Time.Sub(start))*timeLineWidth), 0), timeLineWidth-1)
	}
	fmt.Fprintln(w)
	for _, n := range s.Nodes {
		line := slices.Repeat([]byte{'.'}, timeLineWidth)
		periods := s.Recent(n.Periods())
		for _, p := range periods {
			copy(line[cell(p.From):cell(p.To)+1], strings.Repeat("=", timeLineWidth))
		}
		for _, b := range n.Backups {
			if b.Usable && !b.Finished.Before(start) {
				line[cell(b.Finished)] = 'B'
			}
		}
		markGaps(line, periods, cell)
		fmt.Fprintf(w, "%-*s  %s\n", pad, n.Name, line)
	}
	left := human.Duration(s.Time.Sub(start)) + " ago"
	const legend = "= recoverable  B backup  . gap"
	space := timeLineWidth - len(left) - len(legend) - len("now")
	fmt.Fprintf(w, "%*s  %s%*s%s%*snow\n", pad, "", left, space/2, "", legend, space-space/2, "")
}

// markGaps draws the gaps that are too short to have a character of their own.
func markGaps(line []byte, periods catalog.Periods, cell func(time.Time) int) {
	for i := 1; i < len(periods); i++ {
		if from, to := cell(periods[i-1].To), cell(periods[i].From); to-from < 2 {
			line[max(0, to-1)] = '.'
		}
	}
}
