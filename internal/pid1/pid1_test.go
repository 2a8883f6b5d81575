package pid1

import (
	"strings"
	"testing"
)

func TestRunReturnsTheStatus(t *testing.T) {
	for script, want := range map[string]int{
		"exit 0":        0,
		"exit $WANTED":  7,
		"kill -KILL $$": 137,
		// The child sends the signal to this process, and must get it back.
		`trap 'exit 9' TERM; kill -TERM $PPID; while :; do :; done`: 9,
	} {
		if got, err := Run("/bin/sh", []string{"sh", "-c", script}, []string{"WANTED=7"}); got != want || err != nil {
			t.Errorf("%s: got %d and %v, want %d", script, got, err, want)
		}
	}
}

func TestRunNamesAMissingProgram(t *testing.T) {
	if _, err := Run("/no/such/program", nil, nil); err == nil || !strings.Contains(err.Error(), "/no/such/program") {
		t.Errorf("got %v", err)
	}
}
