package bench

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/progress"
)

// setting reads a number from BENCH_<name>.
func setting(name string, usual int) int {
	n, _ := strconv.Atoi(os.Getenv("BENCH_" + name))
	return cmp.Or(n, usual)
}

// runs is how many times each task is measured.
func runs() int { return setting("RUNS", 5) }

// wanted reports whether a list in BENCH_<name> has an item. No list has all.
func wanted(name, item string) bool {
	list := os.Getenv("BENCH_" + name)
	return list == "" || slices.Contains(strings.Split(list, ","), item)
}

// sample is one run.
type sample struct {
	wall     time.Duration
	cpu      time.Duration // of the whole machine: tool, server and store
	memory   int64         // the peak of the tool's main process
	stored   int64
	requests int64
	// note is said beside the figures.
	note string
}

// meter takes a sample.
type meter struct {
	testing.TB
	sample

	after func() // tidies up once the clock has stopped
}

// run runs a command to its end. Its memory is sampled, since the figure that
// the kernel gives afterwards includes this process's and any server's.
func (m *meter) run(cmd *exec.Cmd) string {
	m.Helper()
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &out, &out, 10*time.Millisecond
	harness.Check(m, cmd.Start())
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		select {
		case <-time.After(pause):
			m.memory = max(m.memory, peakMemory(cmd.Process.Pid))
		case err := <-ended:
			if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
				m.Fatalf("%q: %v: %s", cmd.Args, err, out.Bytes()[max(0, out.Len()-3000):])
			}
			return out.String()
		}
	}
}

// peakMemory reads a running process's.
func peakMemory(pid int) int64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kilobytes int64
	_, _ = fmt.Sscan(rest, &kilobytes)
	return kilobytes << 10
}

func machineCPU() time.Duration {
	stat, _ := os.ReadFile("/proc/stat")
	var user, nice, system, idle, wait, irq, soft int64
	_, _ = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &wait, &irq, &soft)
	return time.Duration(user+nice+system+irq+soft) * 10 * time.Millisecond
}

// measure samples some work, starting from a disk with nothing left to write.
func measure(tb testing.TB, s *site, objects string, work func(*meter)) sample {
	tb.Helper()
	syscall.Sync()
	m := &meter{TB: tb}
	stored, requests, cpu, start := sizeOf(objects), s.requests(), machineCPU(), time.Now()
	work(m)
	m.wall, m.cpu = time.Since(start), machineCPU()-cpu
	m.stored, m.requests = sizeOf(objects)-stored, s.requests()-requests
	if m.after != nil {
		m.after()
	}
	return m.sample
}

func files(dir string) map[string]int64 {
	sizes := map[string]int64{}
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			if info, err := d.Info(); err == nil {
				sizes[path] = info.Size()
			}
		}
		return nil
	})
	return sizes
}

func sizeOf(dir string) (total int64) {
	for _, size := range files(dir) {
		total += size
	}
	return total
}

func median[T cmp.Ordered, S any](samples []S, of func(S) T) T {
	values := make([]T, len(samples))
	for i, s := range samples {
		values[i] = of(s)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// table gathers the samples of one task, by tool.
type table struct {
	title   string
	tools   []string
	samples map[string][]sample
}

func (t *table) add(tool string, s sample) {
	if t.samples == nil {
		t.samples = map[string][]sample{}
	}
	if t.samples[tool] == nil {
		t.tools = append(t.tools, tool)
	}
	t.samples[tool] = append(t.samples[tool], s)
}

// print writes the medians as Markdown.
func (t *table) print() {
	fmt.Printf("\n%s\n\n| | Wall | Range | CPU | Memory | Stored | Requests | |\n|---|--:|--:|--:|--:|--:|--:|---|\n", t.title)
	for _, tool := range t.tools {
		samples := t.samples[tool]
		byWall := func(a, b sample) int { return cmp.Compare(a.wall, b.wall) }
		fmt.Printf("| %s | %.2f s | %.2f–%.2f | %.1f s | %s | %s | %d | %s |\n", tool,
			median(samples, func(s sample) float64 { return s.wall.Seconds() }),
			slices.MinFunc(samples, byWall).wall.Seconds(), slices.MaxFunc(samples, byWall).wall.Seconds(),
			median(samples, func(s sample) float64 { return s.cpu.Seconds() }),
			progress.Bytes(median(samples, func(s sample) int64 { return s.memory })),
			progress.Bytes(median(samples, func(s sample) int64 { return max(s.stored, 0) })),
			median(samples, func(s sample) int64 { return s.requests }), samples[len(samples)-1].note)
	}
}
