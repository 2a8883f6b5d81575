package httpstore

import (
	"bytes"
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestAHungRenewalHoldsNothingUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		var calls atomic.Int64
		never := make(chan struct{})
		defer close(never)
		c := &Credentials[time.Time]{Limits: DefaultIssuerLimits, Log: slog.New(slog.NewTextHandler(&log, nil))}
		c.Fetch = func(context.Context) (Issued[time.Time], error) {
			if calls.Add(1)%2 == 0 {
				<-never
			}
			expires := time.Now().Add(15 * time.Minute)
			return Issued[time.Time]{expires, expires}, nil
		}
		for range 3600 {
			asked := time.Now()
			if expires, err := c.Retrieve(t.Context()); err != nil || !expires.After(asked) || time.Since(asked) > 0 {
				t.Fatalf("got %v after %s", err, time.Since(asked))
			}
			<-time.After(time.Second)
		}
		if calls.Load() > 12 || !strings.Contains(log.String(), "still waiting") {
			t.Errorf("after %d calls the log is %s", calls.Load(), &log)
		}
		<-time.After(time.Minute)
	})
}
