package gcsstore

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	mimeparts "mime/multipart"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// These tests have mocks for what the emulator does not do as Google documents it.

const (
	emptyListing = `{"kind": "storage#objects"}`
	bucketPath   = "/storage/v1/b/bucket"
)

// mock returns a store whose endpoint is http://, so that it looks for no credentials.
func mock(t *testing.T, c config, handler http.HandlerFunc) store.Store {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	c.bucket = "bucket"
	c.prefix = "p"
	c.endpoint = server.URL
	s, err := open(t.Context(), c, httpstore.NewClient(), nil)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func refuse(w http.ResponseWriter, status int, reason, message string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"error": {"code": %d, "message": %q, "errors": [{"reason": %q}]}}`, status, message, reason)
}

// accept stores nothing, and returns what an upload says of itself.
func accept(w http.ResponseWriter, r *http.Request) (about upload) {
	_, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	parts := mimeparts.NewReader(r.Body, params["boundary"])
	if part, err := parts.NextPart(); err == nil {
		_ = json.NewDecoder(part).Decode(&about)
	}
	if part, err := parts.NextPart(); err == nil {
		data, _ := io.ReadAll(part)
		fmt.Fprintf(w, `{"generation": "7", "crc32c": %q}`, httpstore.CRC32C(data))
	}
	return about
}

func TestUploads(t *testing.T) {
	seen := make(chan string, 1)
	s := mock(t, config{storageClass: "NEARLINE", kmsKey: "projects/key"}, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			about := accept(w, r)
			seen <- fmt.Sprintln(about.Name, about.CRC32C, about.StorageClass, r.FormValue("kmsKeyName"), r.FormValue("ifGenerationMatch"))
		}
	})
	small := []byte("123456789")
	large := make([]byte, 128<<10)
	for _, c := range []struct {
		data []byte
		cond store.Condition
		want string
	}{
		{small, store.Condition{}, "p/key 4waSgw==  projects/key \n"},
		{small, store.Condition{Absent: true}, "p/key 4waSgw==  projects/key 0\n"},
		{large, store.Condition{Match: "6"}, "p/key " + httpstore.CRC32C(large) + "  projects/key 6\n"},
		{large, store.Condition{Absent: true}, "p/key " + httpstore.CRC32C(large) + " NEARLINE projects/key 0\n"},
	} {
		version, err := s.Put(t.Context(), "key", c.data, c.cond)
		if got := <-seen; got != c.want || version != "7" || err != nil {
			t.Errorf("%+v was sent as %q, and gave %q, %v", c.cond, got, version, err)
		}
	}
	for _, version := range []store.Version{`"000"`, "0"} {
		if _, err := s.Put(t.Context(), "key", nil, store.Condition{Match: version}); !errors.Is(err, store.ErrConflict) {
			t.Fatalf("the version %s gives %v", version, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		status          int
		reason, message string
		is              error
		transient       bool
		says            string
	}{
		{412, "conditionNotMet", "", store.ErrConflict, false, "someone else"},
		{412, "orgPolicyConstraintFailed", "no", nil, false, "orgPolicyConstraintFailed"},
		{403, "forbidden", "lacks storage.objects.create\x1b[2J", store.ErrDenied, false, "IAM policy"},
		{403, "retentionPolicyNotMet", "", store.ErrDenied, false, "replace its lease"},
		{403, "forbidden", "Permission denied on Cloud KMS key.", nil, false, "kms-key"},
		{401, "required", "", nil, false, "https://"},
		{404, "notFound", "The specified bucket does not exist.", nil, false, "create it"},
		{400, "invalid", `Provided CRC32C "a" doesn't match calculated CRC32C "b".`, nil, true, "CRC32C"},
		{429, "rateLimitExceeded", "", nil, true, "429"},
		{503, "backendError", "", nil, true, "503"},
		{302, "", "", nil, false, "302"},
		{200, "", "", nil, true, "any proxy"},
	} {
		var uploads atomic.Int64
		_, err := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				uploads.Add(1)
			}
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(c.status)
			message, _ := json.Marshal(c.message)
			fmt.Fprintf(w, `{"error": {"message": %s, "errors": [{"reason": %q}]}}`, message, c.reason)
		}).Put(t.Context(), "key", nil, store.Condition{Match: "1"})
		for _, known := range []error{store.ErrConflict, store.ErrDenied, store.ErrNotFound} {
			if errors.Is(err, known) != errors.Is(c.is, known) {
				t.Errorf("%+v gives %v", c, err)
			}
		}
		if err == nil || store.IsTransient(err) != c.transient || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "\x1b") || uploads.Load() != 1 {
			t.Errorf("%+v gives %q after %d attempts", c, err, uploads.Load())
		}
	}
}

func FuzzRefusal(f *testing.F) {
	f.Add([]byte(`{"error": {"message": "\u001b", "errors": [{"reason": "a"}]}}`))
	f.Add([]byte("<html>\n\xff"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if said := parseRefusal(http.StatusForbidden, body).Error(); len(said) > 10_000 || strings.ContainsAny(said, "\x1b\n") {
			t.Errorf("%q is printed as %q", body, said)
		}
	})
}

func TestOnlyTheServiceProvesAbsence(t *testing.T) {
	for _, c := range []struct {
		answer, listing string
		absent          bool
	}{
		{"No such object: bucket/p/key", "", true},
		{"Not Found", emptyListing, true},
		{"Not Found", `{"kind": "storage#objects", "items": [{"name": "p/key2"}]}`, true},
		{"Not Found", `{"kind": "storage#objects", "items": [{"name": "p/key"}]}`, false},
		{"Not Found", "{}", false},
		{"Not Found", "", false},
		{"The specified bucket does not exist.", "", false},
	} {
		s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == bucketPath+"/o" && c.listing != "" {
				fmt.Fprint(w, c.listing)
			} else {
				http.Error(w, c.answer, http.StatusNotFound)
			}
		})
		_, _, err := s.Get(t.Context(), "key", 10)
		errDelete := s.Delete(t.Context(), []string{"key"})
		if err == nil || errors.Is(err, store.ErrNotFound) != c.absent || (errDelete == nil) != c.absent {
			t.Errorf("%+v gives %v and %v", c, err, errDelete)
		}
	}
}

func TestDownloadsThatAreNotTheObject(t *testing.T) {
	for says, header := range map[string]http.Header{
		"names no generation": {},
		"content encoding":    {"X-Goog-Generation": {"1"}, "X-Goog-Stored-Content-Encoding": {"gzip"}},
		"store's checksum":    {"X-Goog-Generation": {"1"}, "X-Goog-Hash": {"md5=x", "crc32c=AAAAAA=="}},
	} {
		s := mock(t, config{}, func(w http.ResponseWriter, _ *http.Request) {
			for name, values := range header {
				w.Header()[name] = values
			}
			fmt.Fprint(w, "text")
		})
		if data, _, err := s.Get(t.Context(), "key", 10); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("want %q, and got %q, %v", says, data, err)
		}
		if n, err := s.ReadAt(t.Context(), "key", make([]byte, 2), 1); n != 0 || err == nil {
			t.Errorf("%s: a range gives %d bytes, %v", says, n, err)
		}
	}
}

func TestAListingIsCompleteOrAnError(t *testing.T) {
	for last, complete := range map[string]bool{
		`{"kind": "storage#objects", "items": [{"name": "p/b", "size": "2"}]}`: true,
		`{"kind": "storage#objects", "items": [{"name": "p/b", "size": "2"}`:   false,
		`{"kind": "storage#objects", "nextPageToken": "empty"}`:                false,
		"{}": false,
		"":   false,
	} {
		pages := map[string]string{
			"":      `{"kind": "storage#objects", "items": [{"name": "p/"}, {"name": "p/a", "size": "1"}], "nextPageToken": "empty"}`,
			"empty": `{"kind": "storage#objects", "nextPageToken": "last"}`,
			"last":  last,
		}
		got, err := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, pages[r.FormValue("pageToken")]) }).List(t.Context(), "")
		if complete && !slices.Equal(got, []store.Object{{Key: "a", Size: 1}, {Key: "b", Size: 2}}) || !complete && (got != nil || !store.IsTransient(err)) {
			t.Errorf("%s gives %v, %v", last, got, err)
		}
	}
}

func TestDeletesThatARetentionOrAHoldRefuses(t *testing.T) {
	s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
		switch strings.TrimPrefix(r.URL.Path, bucketPath+"/o/p/") {
		case "retained":
			refuse(w, http.StatusForbidden, "retentionPolicyNotMet", "")
		case "held":
			refuse(w, http.StatusForbidden, "forbidden", "Object 'held' is under active Temporary hold and cannot be deleted, overwritten or archived until hold is removed.")
		case "denied":
			refuse(w, http.StatusForbidden, "forbidden", "a@b does not have storage.objects.delete access")
		}
	})
	if locked, err := store.Locked(s.Delete(t.Context(), []string{"retained", "free", "held"})); err != nil || !slices.Equal(locked, []string{"retained", "held"}) {
		t.Errorf("got %v, %v", locked, err)
	}
	if err := s.Delete(t.Context(), []string{"retained", "denied"}); !errors.Is(err, store.ErrDenied) {
		t.Errorf("got %v", err)
	}
}

func TestAWriterLearnsOnceWhetherVersionsAreKept(t *testing.T) {
	for answer, want := range map[string]bool{`"versioning": {"enabled": true}`: true, `"versioning": {"enabled": false}`: false, "": true} {
		var asked atomic.Int64
		s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost {
				accept(w, r)
				return
			}
			asked.Add(1)
			if answer == "" {
				refuse(w, http.StatusForbidden, "forbidden", "")
				return
			}
			fmt.Fprintf(w, `{"kind": "storage#bucket", %s}`, answer)
		})
		for range 2 {
			if _, err := s.Put(t.Context(), "key", nil, store.Condition{}); err != nil || store.KeepsVersions(s) != want || asked.Load() != 1 {
				t.Errorf("%q: got %t after %d requests, %v", answer, store.KeepsVersions(s), asked.Load(), err)
			}
		}
	}
}

// Each version is on a page of its own, the oldest first, and versioning has been switched off.
func TestThePastAcrossPages(t *testing.T) {
	at := func(milliseconds int) time.Time { return time.UnixMilli(int64(1e12 + milliseconds)).UTC() }
	versions := []object{
		{Name: "p/again", Size: 1, Created: at(10), Deleted: at(20)},
		{Name: "p/again", Size: 2, Created: at(30)},
		// The old version is dated as ending after the new one began.
		{Name: "p/replaced", Size: 3, Created: at(10), Deleted: at(21)},
		{Name: "p/replaced", Size: 4, Created: at(20), Deleted: at(40)},
	}
	s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == bucketPath {
			fmt.Fprint(w, `{"kind": "storage#bucket"}`)
			return
		}
		token := r.FormValue("pageToken")
		p := page{Kind: "storage#objects", Items: versions[len(token):][:1]}
		if len(token)+1 < len(versions) {
			p.Next = token + "x"
		}
		_ = json.NewEncoder(w).Encode(p)
	})
	for moment, want := range map[int][]int64{9: nil, 10: {1, 3}, 19: {1, 3}, 20: {4}, 25: {4}, 30: {2, 4}, 40: {2}} {
		past, err := store.AsOf(t.Context(), s, at(moment))
		if err != nil {
			t.Fatal(err)
		}
		objects, err := past.List(t.Context(), "")
		if err != nil || !slices.EqualFunc(objects, want, func(o store.Object, size int64) bool { return o.Size == size }) {
			t.Errorf("at %d there is %v, %v", moment, objects, err)
		}
	}
	versions = versions[1:2]
	if _, err := store.AsOf(t.Context(), s, at(30)); !errors.Is(err, store.ErrNoVersions) {
		t.Errorf("a bucket with no noncurrent version gives %v", err)
	}
}

func TestLocks(t *testing.T) {
	byPolicy := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	longer := store.Lock{Mode: "Locked", Until: byPolicy.Add(time.Hour)}
	for _, objectRetention := range []string{"Enabled", ""} {
		o := object{RetainedUntil: byPolicy}
		v := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == bucketPath {
				fmt.Fprintf(w, `{"kind": "storage#bucket", "retentionPolicy": {"retentionPeriod": "86400", "isLocked": true}, "objectRetention": {"mode": %q}}`, objectRetention)
				return
			}
			if r.Method == http.MethodPatch {
				_ = json.NewDecoder(r.Body).Decode(&o)
			}
			_ = json.NewEncoder(w).Encode(o)
		}).Versioning()
		if lock, err := v.Lock(t.Context(), "key"); err != nil || lock != (store.Lock{Mode: "Locked", Until: byPolicy}) {
			t.Errorf("the policy's lock is %+v, %v", lock, err)
		}
		if rule, err := v.LockRule(t.Context()); err != nil || rule != (store.LockRule{Possible: true, Mode: "Locked", Period: 24 * time.Hour}) {
			t.Errorf("the rule is %+v, %v", rule, err)
		}
		errSet := v.SetLock(t.Context(), "key", longer)
		lock, err := v.Lock(t.Context(), "key")
		if possible := objectRetention != ""; err != nil || (lock == longer) != possible || (errSet == nil) != possible || store.IsTransient(errSet) {
			t.Errorf("with object retention %q, lengthening gives %v, and then %+v, %v", objectRetention, errSet, lock, err)
		}
	}
}
