package httpstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func TestAReleasedBodyIsNotRead(t *testing.T) {
	body := Lend([]byte("abc"))
	if n, err := body.Read(make([]byte, 1)); n != 1 || err != nil {
		t.Fatalf("read %d bytes, %v", n, err)
	}
	body.Release()
	if rest, err := io.ReadAll(body); len(rest) > 0 || err == nil {
		t.Errorf("read %q, %v", rest, err)
	}
}

func TestOnlyTheStoresWordEndsAListing(t *testing.T) {
	for name, c := range map[string]struct {
		next     map[string]string
		complete bool
	}{
		"an empty page": {map[string]string{"": "empty", "empty": "last"}, true},
		"a circle":      {map[string]string{"": "a", "a": "b", "b": "a"}, false},
	} {
		pager := Pager(func(_ context.Context, _ string, _ bool, token string) (page Contents, next string, err error) {
			if token != "empty" {
				page.Objects = []store.Object{{Key: "key" + token}}
			}
			return page, c.next[token], nil
		})
		objects, err := pager.Lister(store.Once).List(t.Context(), "")
		if c.complete && (err != nil || len(objects) != 2) || !c.complete && (!store.IsTransient(err) || objects != nil) {
			t.Errorf("%s: got %v, %v", name, objects, err)
		}
	}
}

func TestDeleteEach(t *testing.T) {
	var keys []string
	for i := range 500 {
		keys = append(keys, fmt.Sprint(i))
	}
	var calls atomic.Int64
	locked, err := store.Locked(DeleteEach(t.Context(), store.Once, keys, func(_ context.Context, key string) (bool, error) {
		calls.Add(1)
		return strings.HasSuffix(key, "99"), nil
	}))
	if err != nil || calls.Load() != 500 || !slices.Equal(locked, []string{"99", "199", "299", "399", "499"}) {
		t.Errorf("%d calls left %v, %v", calls.Load(), locked, err)
	}

	calls.Store(0)
	err = DeleteEach(t.Context(), store.Once, keys, func(ctx context.Context, key string) (bool, error) {
		calls.Add(1)
		if key != "0" {
			<-ctx.Done()
		}
		return false, store.ErrDenied
	})
	if !errors.Is(err, store.ErrDenied) || calls.Load() > 2*deleteRequests {
		t.Errorf("a refusal gives %v after %d calls", err, calls.Load())
	}

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := DeleteEach(ended, store.Once, keys, func(context.Context, string) (bool, error) { return false, nil }); err == nil {
		t.Error("a call that deleted nothing has succeeded")
	}
}
