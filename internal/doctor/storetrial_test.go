package doctor

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// trial runs the store test, and returns the findings that are not OK as "level check".
func trial(ctx context.Context, c Copy, begin func(string)) (bad []string, speeds []Speed) {
	findings, speeds := TryStores(ctx, []Copy{c}, begin)
	for _, f := range findings {
		if f.Level != OK {
			bad = append(bad, fmt.Sprint(f.Level, " ", f.Check))
		}
	}
	return bad, speeds
}

func ignore(string) {}

func TestStoreTestLeavesOnlyWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	memory := new(storetest.Memory)
	put := func(key string) {
		if _, err := memory.Put(t.Context(), key, nil, store.Condition{}); err != nil {
			t.Fatal(err)
		}
	}
	memory.SetTime(time.Now().Add(-2 * abandoned))
	put("store-test/killed/first")
	put("store-tests")
	put("tidemark.json")
	memory.SetTime(time.Now())
	put("store-test/running/first")
	bad, speeds := trial(t.Context(), Copy{Name: "memory", Store: memory}, ignore)
	if len(bad) > 0 || len(speeds) != 1 || speeds[0].Bytes < largeAtOnce*largeBytes || speeds[0].Download <= 0 {
		t.Errorf("it found %q, and measured %+v", bad, speeds)
	}
	if left := memory.Keys(); !slices.Equal(left, []string{"store-test/running/first", "store-tests", "tidemark.json"}) {
		t.Errorf("left are %q", left)
	}
}

// shortListing drops all of a listing after its first thousand objects.
type shortListing struct{ store.Store }

func (s shortListing) List(ctx context.Context, prefix string) ([]store.Object, error) {
	objects, err := s.Store.List(ctx, prefix)
	return objects[:min(len(objects), 1000)], err
}

// lockingAll refuses every delete, as an Azure container with a default retention does.
type lockingAll struct{ store.Store }

func (lockingAll) Delete(_ context.Context, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	return &store.LockedError{Keys: keys}
}

func TestStoreTestFindsFaults(t *testing.T) {
	t.Parallel()
	deny := func(method string) store.Store {
		return &storetest.Faulty{Store: new(storetest.Memory), Before: func(_ context.Context, op storetest.Op) error {
			if op.Method == method {
				return store.ErrDenied
			}
			return nil
		}}
	}
	for name, test := range map[string]struct {
		store store.Store
		want  string
	}{
		"no conditions":  {&storetest.Faulty{Store: new(storetest.Memory), IgnoreConditions: true}, "warning contract,warning contract,warning contract"},
		"short listings": {shortListing{new(storetest.Memory)}, "failure contract"},
		"locked":         {lockingAll{new(storetest.Memory)}, "warning clean-up"},
		"read-only":      {deny("Put"), "failure store"},
		"no deleting":    {deny("Delete"), "warning contract,warning contract,failure contract,failure contract,warning clean-up"},
	} {
		if bad, _ := trial(t.Context(), Copy{Name: name, Store: test.store}, ignore); strings.Join(bad, ",") != test.want {
			t.Errorf("%s: it found %q", name, bad)
		}
	}
}

func TestAnInterruptedStoreTestTidiesUp(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	bad, _ := trial(ctx, Copy{Name: dir, Dir: dir, Store: store.NewDir(dir)}, func(step string) {
		if strings.HasPrefix(step, "listings") {
			cancel()
		}
	})
	if _, err := os.Stat(dir + "/" + scratchDir); !os.IsNotExist(err) || !slices.Equal(bad, []string{"failure contract"}) {
		t.Errorf("it found %q, and its directory gives %v", bad, err)
	}
	if bad, _ := trial(t.Context(), Copy{Dir: dir + "/new", Store: store.NewDir(dir + "/new")}, ignore); !slices.Equal(bad, []string{"failure store"}) {
		t.Errorf("in a directory that is missing it found %q", bad)
	}
}
