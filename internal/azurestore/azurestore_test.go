package azurestore

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// These tests have mocks for what Azurite does not do as Microsoft documents it.

// setOnly leaves no other variable of Azure's in the environment.
func setOnly(t *testing.T, variables map[string]string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AZURE_") || strings.HasPrefix(name, "MSAL_") {
			t.Setenv(name, "")
		}
	}
	for name, value := range variables {
		t.Setenv(name, value)
	}
}

func mock(t *testing.T, c config, handler http.HandlerFunc) store.Store {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	setOnly(t, map[string]string{sasVariable: "sig=sesame"})
	c.container = "backups"
	c.prefix = "p"
	c.endpoint = server.URL
	s, err := open(t.Context(), c, httpstore.NewClient(), nil)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.Header().Set("X-Ms-Error-Code", code)
	w.WriteHeader(status)
	if code != "" {
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>No.\nRequestId:1</Message><AuthenticationErrorDetail>sesame</AuthenticationErrorDetail></Error>", code)
	}
}

func listing(entries, next string) string {
	return "<EnumerationResults><Blobs>" + entries + "</Blobs><NextMarker>" + next + "</NextMarker></EnumerationResults>"
}

func entry(name, more string) string {
	return "<Blob><Name>p/" + name + "</Name><Properties><Last-Modified>Tue, 01 Jan 2030 00:00:00 GMT</Last-Modified><Content-Length>0</Content-Length></Properties>" + more + "</Blob>"
}

func TestUploads(t *testing.T) {
	seen := make(chan http.Header, 1)
	s := mock(t, config{tier: "cool", encryptionScope: "mine"}, func(w http.ResponseWriter, r *http.Request) {
		seen <- r.Header
		w.Header().Set("ETag", `"new"`)
		w.WriteHeader(http.StatusCreated)
	})
	large := make([]byte, 128<<10)
	for _, c := range []struct {
		data []byte
		cond store.Condition
		want map[string]string
	}{
		{[]byte("123456789"), store.Condition{Absent: true}, map[string]string{"Content-MD5": "JfnnlDI7RTiF9RgfG2JNCw==", "X-Ms-Access-Tier": "", "X-Ms-Version": apiVersion}},
		{large, store.Condition{Absent: true}, map[string]string{"If-None-Match": "*", "X-Ms-Access-Tier": "Cool", "X-Ms-Encryption-Scope": "mine"}},
		{large, store.Condition{Match: `"old"`}, map[string]string{"If-Match": `"old"`, "X-Ms-Access-Tier": "", "X-Ms-Encryption-Scope": "mine"}},
	} {
		if version, err := s.Put(t.Context(), "key", c.data, c.cond); err != nil || version != `"new"` {
			t.Fatalf("got %q, %v", version, err)
		}
		header := <-seen
		for name, want := range c.want {
			if got := strings.Join(header.Values(name), ","); got != want {
				t.Errorf("%+v has %s: %s", c.cond, name, got)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		status    int
		code      string
		is        error
		transient bool
		says      string
	}{
		{412, "ConditionNotMet", store.ErrConflict, false, "someone else"},
		{404, "BlobNotFound", store.ErrConflict, false, "someone else"},
		{412, "LeaseIdMissing", nil, false, "LeaseIdMissing"},
		{404, "ContainerNotFound", nil, false, "create it"},
		{404, "", nil, false, "404"},
		{403, "AuthorizationPermissionMismatch", store.ErrDenied, false, "SAS token's permissions"},
		{403, "AuthenticationFailed", nil, false, "rejected the SAS token"},
		{403, "KeyVaultEncryptionKeyNotFound", nil, false, "encryption-scope"},
		{409, "BlobImmutableDueToPolicy", store.ErrDenied, false, "replace its lease"},
		{409, "BlobArchived", nil, false, "rehydrate"},
		{400, "Md5Mismatch", nil, true, "Md5Mismatch"},
		{503, "ServerBusy", nil, true, "ServerBusy"},
		{502, "", nil, true, "502"},
		{307, "", nil, false, "307"},
		{201, "", nil, false, "any proxy"},
		{0, "", nil, true, "cannot reach"},
	} {
		var requests atomic.Int64
		_, err := mock(t, config{}, func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			if c.status == 0 {
				panic(http.ErrAbortHandler)
			}
			w.Header().Set("Location", "/elsewhere")
			refuse(w, c.status, c.code)
		}).Put(t.Context(), "key", nil, store.Condition{Match: `"old"`})
		for _, known := range []error{store.ErrConflict, store.ErrDenied, store.ErrNotFound} {
			if errors.Is(err, known) != errors.Is(c.is, known) {
				t.Errorf("%+v gives %v", c, err)
			}
		}
		if err == nil || store.IsTransient(err) != c.transient || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), "sesame") || requests.Load() != 1 {
			t.Errorf("%+v gives %v after %d attempts", c, err, requests.Load())
		}
	}
}

func TestAProxysAnswerIsNeitherABlobNorItsAbsence(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusNotFound} {
		s := mock(t, config{}, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("ETag", `"page"`)
			http.Error(w, "<html/>", status)
		})
		_, _, errGet := s.Get(t.Context(), "key", 100)
		_, errList := s.List(t.Context(), "")
		for _, err := range []error{errGet, errList, s.Delete(t.Context(), []string{"key"})} {
			if err == nil || errors.Is(err, store.ErrNotFound) {
				t.Errorf("status %d gives %v", status, err)
			}
		}
	}
}

func TestAListingIsCompleteOrAnError(t *testing.T) {
	whole := listing(entry("b", ""), "")
	for last, complete := range map[string]bool{
		whole: true,
		strings.Replace(whole, "<NextMarker></NextMarker>", "<NextMarker />", 1): true,
		strings.Replace(whole, "<NextMarker></NextMarker>", "", 1):               false,
		strings.TrimSuffix(whole, "</EnumerationResults>"):                       false,
		listing("<Blob><Name>p/b</Name></Blob>", ""):                             false,
		listing("", "empty"): false,
		"":                   false,
	} {
		pages := map[string]string{"": listing(entry("a", ""), "empty"), "empty": listing("", "last"), "last": last}
		got, err := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, pages[r.FormValue("marker")]) }).List(t.Context(), "")
		if complete && (len(got) != 2 || err != nil) || !complete && (got != nil || !store.IsTransient(err)) {
			t.Errorf("%s gives %v, %v", last, got, err)
		}
	}
}

func TestTheDirectoriesOfAHierarchicalNamespaceAreNoObjects(t *testing.T) {
	const folder = "<Metadata><hdi_isfolder>true</hdi_isfolder></Metadata>"
	dir := func(name string) string { return "<BlobPrefix><Name>p/" + name + "/</Name></BlobPrefix>" }
	levels := map[string]string{"p/": dir("emptied") + dir("full"), "p/emptied/": dir("emptied/too"), "p/full/": entry("full/a", "")}
	s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.FormValue("restype") == "account":
			w.Header().Set("X-Ms-Is-Hns-Enabled", "true")
		case r.FormValue("delimiter") != "":
			fmt.Fprint(w, listing(levels[r.FormValue("prefix")], ""))
		case r.FormValue("include") == "metadata":
			fmt.Fprint(w, listing(entry("emptied", folder)+entry("full", folder)+entry("full/a", "")+entry("full-b", ""), ""))
		default:
			w.Header().Set("ETag", `"1"`)
			w.Header().Set("X-Ms-Blob-Type", "BlockBlob")
			w.Header().Set("X-Ms-Meta-Hdi_isfolder", "true")
		}
	})
	if got, err := s.List(t.Context(), ""); err != nil || len(got) != 2 || got[0].Key != "full-b" || got[1].Key != "full/a" {
		t.Errorf("the objects are %v, %v", got, err)
	}
	if got, err := s.Dirs(t.Context(), ""); err != nil || !slices.Equal(got, []string{"full"}) {
		t.Errorf("the directories are %v, %v", got, err)
	}
	if _, _, err := s.Get(t.Context(), "full", 10); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("reading a directory gives %v", err)
	}
}

func TestDeletesThatAPolicyRefuses(t *testing.T) {
	s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
		if code := path.Base(r.URL.Path); code == "free" {
			w.WriteHeader(http.StatusAccepted)
		} else {
			refuse(w, http.StatusConflict, code)
		}
	})
	kept := []string{"BlobImmutableDueToPolicy", "BlobImmutableDueToLegalHold", "SnapshotsPresent"}
	if locked, err := store.Locked(s.Delete(t.Context(), append([]string{"free", "BlobNotFound"}, kept...))); err != nil || !slices.Equal(locked, kept) {
		t.Errorf("got %v, %v", locked, err)
	}
}

func TestVersionLevelImmutability(t *testing.T) {
	written := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	until := written.Add(2 * day).Format(http.TimeFormat)
	s := mock(t, config{}, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.FormValue("restype") == "container":
			w.Header().Set("X-Ms-Immutable-Storage-With-Versioning-Enabled", "true")
		case r.FormValue("comp") == "immutabilityPolicies" && r.Header.Get("X-Ms-Immutability-Policy-Mode") != "Locked":
			refuse(w, http.StatusBadRequest, "InvalidHeaderValue")
		case r.FormValue("comp") == "immutabilityPolicies":
			until = r.Header.Get("X-Ms-Immutability-Policy-Until-Date")
		case r.Method == http.MethodPut:
			w.Header().Set("ETag", `"1"`)
			w.Header().Set("X-Ms-Version-Id", "2030-01-01T00:00:00.0000000Z")
			w.WriteHeader(http.StatusCreated)
		case until != "":
			w.Header().Set("Last-Modified", written.Format(http.TimeFormat))
			w.Header().Set("X-Ms-Immutability-Policy-Until-Date", until)
			w.Header().Set("X-Ms-Immutability-Policy-Mode", "locked")
		}
	})
	v := s.Versioning()
	if _, err := s.Put(t.Context(), "key", nil, store.Condition{}); err != nil || !v.Seen() {
		t.Fatalf("no version was seen: %v", err)
	}
	longer := store.Lock{Mode: "Locked", Until: written.Add(2*day + time.Hour)}
	errSet := v.SetLock(t.Context(), "key", longer)
	if lock, err := v.Lock(t.Context(), "key"); errSet != nil || err != nil || lock.Mode != longer.Mode || !lock.Until.Equal(longer.Until) {
		t.Errorf("lengthening gives %v, and then %+v, %v", errSet, lock, err)
	}
	if rule, err := v.LockRule(t.Context()); err != nil || rule != (store.LockRule{Possible: true, Mode: "Locked", Period: 2 * day}) {
		t.Errorf("the rule is %+v, %v", rule, err)
	}
	until = ""
	if rule, err := v.LockRule(t.Context()); err != nil || rule != (store.LockRule{Possible: true}) {
		t.Errorf("without a default the rule is %+v, %v", rule, err)
	}
	if _, err := store.AsOf(t.Context(), s, time.Now().Add(-time.Hour)); !errors.Is(err, store.ErrNoPast) {
		t.Errorf("the past gives %v", err)
	}
}

func TestTheClockAllowsForADateThatLags(t *testing.T) {
	s := mock(t, config{}, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Date", time.Now().Add(-time.Second).UTC().Format(http.TimeFormat))
		refuse(w, http.StatusNotFound, "BlobNotFound")
	})
	if _, _, err := s.Get(t.Context(), "key", 1); !errors.Is(err, store.ErrNotFound) {
		t.Fatal(err)
	}
	now := time.Now()
	if lo, hi := s.Clock().Bounds(now); !s.Clock().Known() || now.Before(lo) || now.After(hi) {
		t.Errorf("%s is not between %s and %s", now, lo, hi)
	}
}
