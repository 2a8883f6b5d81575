package gcsstore

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// askAgain is how long a writer goes by what it has learnt of the bucket's versioning.
const askAgain = time.Hour

// versioning is the part of a bucket that deals with earlier versions and locks.
type versioning struct{ *bucket }

func (b *bucket) Versioning() store.Versioning { return versioning{b} }

// settings has the fields of the API's bucket that the store reads.
type settings struct {
	Kind       string `json:"kind"`
	Versioning struct {
		Enabled bool `json:"enabled"`
	} `json:"versioning"`
	Policy struct {
		Seconds int64 `json:"retentionPeriod,string"`
		Locked  bool  `json:"isLocked"`
	} `json:"retentionPolicy"`
	ObjectRetention struct {
		Mode string `json:"mode"`
	} `json:"objectRetention"`
}

// knowledge is what the bucket last said of itself.
type knowledge struct {
	at       time.Time
	settings settings
	// withheld means that the bucket would not say.
	withheld bool
}

// ask reads the bucket's settings, and remembers the answer.
func (b *bucket) ask(ctx context.Context) (settings, error) {
	var s settings
	query := url.Values{"fields": {"kind,versioning,retentionPolicy,objectRetention"}}
	err := b.explain("", b.call(ctx, request{method: http.MethodGet, path: b.bucketPath(), query: query}, &s))
	if err == nil && s.Kind != "storage#bucket" {
		err = store.Transient(errors.New("the answer is not a bucket's settings; check the endpoint and any proxy"))
	}
	if err == nil || errors.Is(err, store.ErrDenied) {
		b.known.Store(&knowledge{at: time.Now(), settings: s, withheld: err != nil})
	}
	return s, httpstore.Needs("storage.buckets.get", err)
}

// askAboutVersions reads the bucket's settings beside a write, since no answer to a write shows
// whether it leaves a version. It returns a function that waits for them.
func (b *bucket) askAboutVersions(ctx context.Context) (wait func()) {
	if known := b.known.Load(); known != nil && time.Since(known.at) < askAgain || b.asking.Swap(true) {
		return func() {}
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer b.asking.Store(false)
		_, _ = b.ask(ctx) // After a failure, the next write asks again.
	}()
	return func() { <-done }
}

// Seen takes a bucket that will not say for one that keeps versions, so that a backup
// warns that it cannot see to its locks.
func (v versioning) Seen() bool {
	known := v.known.Load()
	return known != nil && (known.withheld || known.settings.Versioning.Enabled)
}

// Enabled also looks for a noncurrent version, since a bucket whose versioning has been
// switched off says the same of itself as one that never had any.
func (v versioning) Enabled(ctx context.Context) (bool, error) {
	s, withheld := v.ask(ctx)
	if s.Versioning.Enabled || withheld != nil && !errors.Is(withheld, store.ErrDenied) {
		return withheld == nil, withheld
	}
	for q := (store.VersionQuery{}); ; {
		p, err := v.ListVersions(ctx, q)
		if err != nil {
			return false, err
		}
		if slices.ContainsFunc(p.Versions, func(o store.ObjectVersion) bool { return !o.Latest }) {
			return true, nil
		}
		q.From = p.Next
		if q.From == (store.VersionCursor{}) {
			return false, withheld
		}
	}
}

func (v versioning) ListVersions(ctx context.Context, q store.VersionQuery) (store.VersionPage, error) {
	p, err := v.page(ctx, q.Prefix, q.Dirs, q.From.ID, url.Values{"versions": {"true"}})
	if err != nil {
		return store.VersionPage{}, err
	}
	if p.Next != "" && p.Next == q.From.ID {
		return store.VersionPage{}, httpstore.CutShort(q.Prefix)
	}
	// Google lists the older versions of a name first.
	slices.SortFunc(p.Items, func(x, y object) int {
		return cmp.Or(strings.Compare(x.Name, y.Name), y.Created.Compare(x.Created), cmp.Compare(y.Generation, x.Generation))
	})
	versions := store.VersionPage{Dirs: p.Prefixes, Next: store.VersionCursor{ID: p.Next}}
	for _, o := range p.Items {
		versions.Versions = append(versions.Versions, store.ObjectVersion{Object: o.entry(), ID: o.id(), Latest: o.Deleted.IsZero(), Ended: o.Deleted})
	}
	return versions, nil
}
