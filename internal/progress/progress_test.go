package progress

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestPlainLinesAreSpacedOutAndEndOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		d := New(&out)
		defer d.Close()
		for _, step := range []struct {
			after  time.Duration
			update Update
			want   string
		}{
			{0, Update{"a", Download, 0, 1000}, ""},
			{4 * time.Second, Update{"a", Download, 400, 1000}, ""},
			{time.Second, Update{"a", Download, 500, 1000}, "a: download 500 B of 1000 B, 100 B/s, ETA 5s\n"},
			{time.Second, Update{"a", Download, 600, 1000}, ""},
			{0, Update{"a", Detach, 0, 0}, ""},
			{0, Update{"b", Download, 0, 1000}, ""},
			{2 * time.Second, Update{"a", Download, 1000, 1000}, "a: download 1000 B in 8s (125 B/s)\n"},
			{0, Update{"a", Download, 1000, 1000}, ""},
			{3 * time.Second, Update{"b", Download, 0, 1000}, "b: download 0 B of 1000 B, 0 B/s, ETA ?\n"},
			// The phase starts over, with a clock of its own.
			{0, Update{"a", Download, 0, 1000}, ""},
			{time.Second, Update{"a", Download, 1000, 1000}, "a: download 1000 B in 1s (1000 B/s)\n"},
		} {
			time.Sleep(step.after)
			out.Reset()
			d.Update(step.update)
			if out.String() != step.want {
				t.Errorf("%+v printed %q, want %q", step.update, out.String(), step.want)
			}
		}
	})
}

func TestCloseTakesDownUnfinishedBars(t *testing.T) {
	var out strings.Builder
	d := New(&out)
	d.terminal = true
	d.Update(Update{"a", Download, 10, 10})
	d.Update(Update{"a", Replay, 5, 10})
	d.Close()
	fmt.Fprint(d, "afterwards")
	if !strings.HasSuffix(out.String(), "afterwards") {
		t.Errorf("the output is %q", out.String())
	}
}

func TestBytes(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1024: "1.0 KiB", 1 << 20: "1.0 MiB", 3 << 29: "1.5 GiB", math.MaxInt64: "8192.0 PiB"} {
		if got := Bytes(n); got != want {
			t.Errorf("%d is written %q, want %q", n, got, want)
		}
	}
}
