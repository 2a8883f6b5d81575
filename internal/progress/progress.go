// Package progress shows how long jobs are going: as bars on a terminal, and as
// plain lines anywhere else.
package progress

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// lineEvery spaces the plain lines of one phase.
const lineEvery = 5 * time.Second

// Phase is a step of a job.
type Phase string

// The phases of a backup and of a recovery.
const (
	Backup   Phase = "backup"
	Download Phase = "download"
	Replay   Phase = "replay"
	Detach   Phase = "detach"
	Start    Phase = "start"
	Fill     Phase = "fill"
)

// Update says how far a node is in a phase. Total is zero for a phase that has
// no size.
type Update struct {
	Node  string `json:"node"`
	Phase Phase  `json:"phase"`
	Done  int64  `json:"done"`
	Total int64  `json:"total"`
}

// Func takes updates, from any goroutine.
type Func func(Update)

// Display shows updates. Other output must go through it while it is open.
type Display struct {
	out      io.Writer
	terminal bool

	mu   sync.Mutex
	bars *mpb.Progress
	// tasks is keyed by an Update that has only its node and its phase.
	tasks map[Update]*task
}

// task is the state of one phase of one node.
type task struct {
	started, printed time.Time
	finished         bool
	bar              *mpb.Bar
}

// New returns a Display that writes to out.
func New(out io.Writer) *Display {
	f, ok := out.(*os.File)
	return &Display{out: out, terminal: ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb", tasks: map[Update]*task{}}
}

// Write prints above the bars.
func (d *Display) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bars != nil {
		return d.bars.Write(p)
	}
	return d.out.Write(p)
}

// Update shows an update.
func (d *Display) Update(u Update) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if u.Total == 0 {
		return
	}
	key := Update{Node: u.Node, Phase: u.Phase}
	t := d.tasks[key]
	// A finished phase can start over, which an update with nothing done shows.
	if t == nil || t.finished && u.Done == 0 {
		t = &task{started: time.Now(), printed: time.Now()}
		d.tasks[key] = t
	}
	if t.finished {
		return
	}
	t.finished = u.Done >= u.Total
	switch {
	case d.terminal:
		d.draw(t, u)
	case t.finished || time.Since(t.printed) >= lineEvery:
		t.printed = time.Now()
		fmt.Fprintf(d.out, "%s: %s %s\n", u.Node, u.Phase, describe(u.Done, u.Total, time.Since(t.started)))
	}
}

// draw updates a task's bar, and creates the bar if this is its first update.
func (d *Display) draw(t *task, u Update) {
	if d.bars == nil {
		d.bars = mpb.New(mpb.WithOutput(d.out), mpb.WithWidth(24))
	}
	if t.bar == nil {
		// A finished bar keeps its text, so that its time and rate stop changing.
		var final string
		t.bar = d.bars.AddBar(0,
			mpb.PrependDecorators(decor.Name(u.Node, decor.WCSyncSpaceR), decor.Name(string(u.Phase), decor.WC{W: 8, C: decor.DindentRight})),
			mpb.AppendDecorators(decor.Any(func(s decor.Statistics) string {
				if final != "" {
					return final
				}
				text := describe(s.Current, s.Total, time.Since(t.started))
				if s.Completed {
					final = text
				}
				return text
			})))
	}
	t.bar.SetTotal(u.Total, false)
	t.bar.SetCurrent(min(u.Done, u.Total))
	if t.finished {
		t.bar.SetTotal(-1, true)
	}
}

// Close takes the bars down. The Display can still be written to.
func (d *Display) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range d.tasks {
		if t.bar != nil && !t.finished {
			t.bar.Abort(false)
		}
	}
	if d.bars != nil {
		d.bars.Wait()
	}
	d.bars = nil
	d.tasks = map[Update]*task{}
}

// describe returns the amount and the rate, with the time left or, at the end, the time taken.
func describe(done, total int64, elapsed time.Duration) string {
	rate := float64(done) / max(elapsed.Seconds(), 0.001)
	if done >= total {
		return fmt.Sprintf("%s in %s (%s/s)", Bytes(total), elapsed.Round(100*time.Millisecond), Bytes(int64(rate)))
	}
	eta := "?"
	if done > 0 {
		eta = (time.Duration(float64(total-done)/rate) * time.Second).String()
	}
	return fmt.Sprintf("%s of %s, %s/s, ETA %s", Bytes(done), Bytes(total), Bytes(int64(rate)), eta)
}

// Bytes writes a size for people.
func Bytes(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size := float64(n) / 1024
	unit := 0
	for ; size >= 1024 && unit < 4; unit++ {
		size /= 1024
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTP"[unit])
}
