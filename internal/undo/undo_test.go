package undo

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/usage"
)

func TestOptionsCheck(t *testing.T) {
	const source = "host=db1"
	for _, c := range []struct {
		options Options
		says    string
	}{
		{Options{Name: "orders", Source: source}, ""},
		{Options{XID: 812, Source: source}, ""},
		{Options{Source: source}, "either by a NAME or by --xid"},
		{Options{Name: "orders", XID: 812, Source: source}, "either by a NAME or by --xid"},
		{Options{XID: 812}, "--source"},
		{Options{XID: 812, Source: source, Into: strings.Repeat("a", 63)}, ""},
		{Options{XID: 812, Source: source, Into: strings.Repeat("ö", 32)}, "at most 63 bytes"},
		{Options{XID: 812, Source: source, LockTimeout: time.Millisecond}, ""},
		{Options{XID: 812, Source: source, LockTimeout: 24 * time.Hour}, ""},
		// PostgreSQL would get zero, and wait for ever.
		{Options{XID: 812, Source: source, LockTimeout: time.Millisecond - 1}, "lock-timeout"},
		{Options{XID: 812, Source: source, LockTimeout: 24*time.Hour + 1}, "lock-timeout"},
		{Options{XID: 812, Source: source, LockTimeout: -time.Second}, "lock-timeout"},
	} {
		err := c.options.Check()
		if c.says == "" && err == nil {
			continue
		}
		if _, isUsage := errors.AsType[*usage.Error](err); c.says == "" || !isUsage || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%+v: got %v, want %q", c.options, err, c.says)
		}
	}
}
