package gcsstore

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// This file has the locks. The bucket's retention policy is the rule for every version, and an
// object's own retention lengthens that.

// retention is the API's retention of one object.
type retention struct {
	Mode  store.LockMode `json:"mode"`
	Until time.Time      `json:"retainUntilTime"`
}

// mode names the bucket's policy as an object's retention is named.
func (s settings) mode() store.LockMode {
	if s.Policy.Locked {
		return "Locked"
	}
	return "Unlocked"
}

func (s settings) retainsObjects() bool { return s.ObjectRetention.Mode == "Enabled" }

func (v versioning) LockRule(ctx context.Context) (store.LockRule, error) {
	s, err := v.ask(ctx)
	if err != nil || s.Policy.Seconds == 0 {
		return store.LockRule{Possible: s.retainsObjects()}, err
	}
	return store.LockRule{Possible: true, Mode: s.mode(), Period: time.Duration(s.Policy.Seconds) * time.Second}, nil
}

// lastSettings is ask, unless the bucket has answered before.
func (b *bucket) lastSettings(ctx context.Context) (settings, error) {
	if known := b.known.Load(); known != nil && !known.withheld {
		return known.settings, nil
	}
	return b.ask(ctx)
}

func (v versioning) Lock(ctx context.Context, key string) (store.Lock, error) {
	var o object
	query := url.Values{"fields": {"retention,retentionExpirationTime"}}
	if err := v.call(ctx, request{method: http.MethodGet, path: v.objectPath(key), query: query}, &o); err != nil {
		return store.Lock{}, v.explainFor(ctx, key, err)
	}
	lock := store.Lock{Mode: o.Retention.Mode, Until: clock.Later(o.Retention.Until, o.RetainedUntil)}
	if lock.Mode != "" || lock.Until.IsZero() {
		return lock, nil
	}
	s, err := v.lastSettings(ctx)
	lock.Mode = s.mode()
	return lock, err
}

func (v versioning) SetLock(ctx context.Context, key string, lock store.Lock) error {
	if s, err := v.lastSettings(ctx); err != nil {
		return err
	} else if !s.retainsObjects() {
		return fmt.Errorf("bucket %q cannot lengthen the retention of one object; enable object retention on it", v.config.bucket)
	}
	body, _ := json.Marshal(map[string]retention{"retention": {lock.Mode, lock.Until.UTC()}}) // It is a string and a time.
	r := request{
		method: http.MethodPatch,
		path:   v.objectPath(key),
		query:  url.Values{"fields": {"retention"}},
		header: http.Header{"Content-Type": {"application/json"}},
		body:   bytes.NewReader(body),
		length: int64(len(body)),
	}
	var o object
	if err := v.call(ctx, r, &o); err != nil {
		return httpstore.Needs("storage.objects.update and storage.objects.setRetention", v.explainFor(ctx, key, err))
	}
	if o.Retention.Until.Before(lock.Until.Truncate(time.Second)) {
		return fmt.Errorf("%s: the store did not lengthen its retention", key)
	}
	return nil
}
