package s3store_test

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/s3store"
)

func open(t *testing.T, handler http.HandlerFunc) store.Store {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	none := filepath.Join(t.TempDir(), "none")
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true",
		"AWS_CONFIG_FILE": none, "AWS_SHARED_CREDENTIALS_FILE": none, "AWS_PROFILE": "", "AWS_CA_BUNDLE": "", "AWS_SESSION_TOKEN": "",
	} {
		t.Setenv(name, value)
	}
	s, err := s3store.Open(t.Context(), s3store.Config{Bucket: "bucket", Prefix: "/p/", Endpoint: server.URL})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func retrying(s store.Store) store.Store {
	return &store.Retry{Store: s, Timeout: time.Minute, Patience: time.Minute, Log: slog.New(slog.DiscardHandler)}
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	if code != "" {
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>no</Message></Error>", code)
	}
}

func listing(inner string) string { return "<ListBucketResult>" + inner + "</ListBucketResult>" }

const complete = "<IsTruncated>false</IsTruncated>"

func TestRequestsSuitOtherStores(t *testing.T) {
	data := storetest.Noise(100_000)
	s := open(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		headers := strings.ToLower(fmt.Sprint(r.Header, r.Trailer, r.TransferEncoding))
		for _, word := range []string{"chunked", "x-amz-trailer", "x-amz-sdk-checksum", "streaming-", "accept-encoding"} {
			if strings.Contains(headers, word) {
				t.Errorf("%s %s has %s in %s", r.Method, r.URL, word, headers)
			}
		}
		switch sum := md5.Sum(body); {
		case r.Method == http.MethodPut && (r.URL.Path != "/bucket/p/key" || !bytes.Equal(body, data) || r.Header.Get("If-None-Match") != "*"):
			t.Errorf("PUT %s has %d bytes and the headers %s", r.URL, len(body), headers)
		case r.Method == http.MethodPost:
			if got := r.Header.Get("Content-MD5"); got != base64.StdEncoding.EncodeToString(sum[:]) {
				t.Errorf("a batch delete has Content-MD5 %q", got)
			}
			fmt.Fprint(w, "<DeleteResult/>")
		case r.Method == http.MethodGet:
			fmt.Fprint(w, listing(complete))
		}
	})
	_, errPut := s.Put(t.Context(), "key", data, store.Condition{Absent: true})
	_, _, errGet := s.Get(t.Context(), "key", 1000)
	_, errList := s.List(t.Context(), "")
	if err := errors.Join(errPut, errGet, errList, s.Delete(t.Context(), []string{"a", "b"}), s.Delete(t.Context(), []string{"a"})); err != nil {
		t.Error(err)
	}
}

func TestUploadsCarryAChecksumThatTheStoreKnows(t *testing.T) {
	var seen []string
	s := open(t, func(w http.ResponseWriter, r *http.Request) {
		crc := r.Header.Get("X-Amz-Checksum-Crc32c")
		if seen = append(seen, crc+r.Header.Get("Content-MD5")); crc != "" {
			w.WriteHeader(http.StatusNotImplemented)
			fmt.Fprint(w, "<Error><Code>NotImplemented</Code></Error>")
		} else if r.Header.Get("If-None-Match") != "*" {
			t.Error("the condition was given up with the CRC")
		}
	})
	for range 2 {
		if _, err := s.Put(t.Context(), "key", []byte("123456789"), store.Condition{Absent: true}); err != nil {
			t.Fatal(err)
		}
	}
	const crc, sum = "4waSgw==", "JfnnlDI7RTiF9RgfG2JNCw==" // the algorithms' published check values
	if got := strings.Join(seen, " "); got != crc+" "+sum+" "+sum {
		t.Errorf("the checksums were %s", got)
	}
}

func TestAnotherRefusalKeepsTheCRC(t *testing.T) {
	s := open(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/bucket/p/refused" {
			refuse(w, 400, "InvalidRequest")
		} else if r.Header.Get("X-Amz-Checksum-Crc32c") == "" {
			t.Error("the CRC was given up")
		}
	})
	for _, key := range []string{"refused", "key"} {
		if _, err := s.Put(t.Context(), key, nil, store.Condition{}); (err != nil) != (key == "refused") {
			t.Fatalf("%s: got %v", key, err)
		}
	}
}

func TestABatchDeleteFailsKeyByKey(t *testing.T) {
	for code, want := range map[string]error{"NoSuchKey": nil, "AccessDenied": store.ErrDenied} {
		s := open(t, func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, "<DeleteResult><Error><Key>p/second</Key><Code>%s</Code></Error></DeleteResult>", code)
		})
		if err := s.Delete(t.Context(), []string{"first", "second"}); !errors.Is(err, want) || err != nil && !strings.Contains(err.Error(), "p/second") {
			t.Errorf("%s: got %v, want %v for the second key", code, err, want)
		}
	}
}

func TestAListingIsWholeOrAnError(t *testing.T) {
	const a, b = "<Contents><Key>p/a</Key></Contents>", "<Contents><Key>p/b</Key></Contents>"
	more := func(token string) string {
		return "<IsTruncated>true</IsTruncated><NextContinuationToken>" + token + "</NextContinuationToken>"
	}
	for name, second := range map[string]string{
		"an empty page": listing(more("3")),
		"a failure":     "",
		"no token":      listing("<IsTruncated>true</IsTruncated>"),
		"the same page": listing(more("2")),
		"a cut page":    "<ListBucketResult>" + complete + a,
		"a proxy's":     "<html>Welcome</html>",
	} {
		s := open(t, func(w http.ResponseWriter, r *http.Request) {
			page := map[string]string{"": listing(b + more("2")), "2": second, "3": listing(a + complete)}[r.URL.Query().Get("continuation-token")]
			if page == "" {
				refuse(w, 500, "InternalError")
			}
			fmt.Fprint(w, page)
		})
		got, err := s.List(t.Context(), "")
		if name == "an empty page" {
			if err != nil || len(got) != 2 || got[0].Key != "a" || got[1].Key != "b" {
				t.Errorf("%s: got %v, %v", name, got, err)
			}
		} else if got != nil || !store.IsTransient(err) {
			t.Errorf("%s: got %v, %v; want only an error worth a retry", name, got, err)
		}
	}
}

func TestACutBodyIsResumed(t *testing.T) {
	data := storetest.Noise(3000)
	s := open(t, func(w http.ResponseWriter, r *http.Request) {
		from, to := 0, len(data)-1
		if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &from, &to); err == nil {
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", from, to, len(data)))
		}
		w.Header().Set("Content-Length", fmt.Sprint(to+1-from))
		_, _ = w.Write(data[from:min(from+1000, to+1)])
	})
	if got, _, err := s.Get(t.Context(), "key", 5000); !store.IsTransient(err) {
		t.Errorf("a cut object gave %d bytes, %v", len(got), err)
	}
	buf := make([]byte, 2500)
	if n, err := retrying(s).ReadAt(t.Context(), "key", buf, 7); err != nil || !bytes.Equal(buf[:n], data[7:2507]) {
		t.Errorf("got %d bytes, %v", n, err)
	}
}

func TestAnIgnoredRangeIsRefused(t *testing.T) {
	s := open(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "from the start") })
	if n, err := s.ReadAt(t.Context(), "key", make([]byte, 3), 5); n != 0 || err == nil {
		t.Errorf("got %d bytes, %v", n, err)
	}
}

// The SDK's own retries would give out after 100 failures.
func TestALongSpellOf503(t *testing.T) {
	var requests atomic.Int64
	var seen sync.Map
	data := storetest.Noise(10_000)
	s := retrying(open(t, func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); !bytes.Equal(body, data) {
			t.Errorf("an attempt sent %d bytes", len(body))
		}
		requests.Add(1)
		count, _ := seen.LoadOrStore(r.URL.Path, new(atomic.Int64))
		if r.URL.Path != "/bucket/p/first" && count.(*atomic.Int64).Add(1) <= 3 {
			refuse(w, 503, "SlowDown")
		}
	}))
	put := func(key string) {
		if _, err := s.Put(t.Context(), key, data, store.Condition{}); err != nil {
			t.Error(err)
		}
	}
	put("first")
	var wg sync.WaitGroup
	for i := range 60 {
		wg.Go(func() { put(fmt.Sprint(i)) })
	}
	if wg.Wait(); requests.Load() != 1+60*4 {
		t.Errorf("%d requests were made", requests.Load())
	}
}

func TestErrorsNameTheNextStep(t *testing.T) {
	for _, c := range []struct {
		status     int
		code, want string
		transient  bool
	}{
		{404, "NoSuchKey", "no such object", false},
		{404, "", "--s3-endpoint", false},
		{404, "NoSuchBucket", "create it", false},
		{403, "AccessDenied", "policy", false},
		{403, "SignatureDoesNotMatch", "AWS_SECRET_ACCESS_KEY", false},
		{403, "RequestTimeTooSkewed", "set the clock", true},
		{301, "PermanentRedirect", "AWS_REGION", false},
		{429, "", "429", true},
		{502, "", "502", true},
	} {
		s := open(t, func(w http.ResponseWriter, _ *http.Request) { refuse(w, c.status, c.code) })
		_, _, err := s.Get(t.Context(), "key", 10)
		if err == nil || !strings.Contains(err.Error(), c.want) || store.IsTransient(err) != c.transient ||
			errors.Is(err, store.ErrNotFound) != (c.code == "NoSuchKey") {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestCreateDetectsAStoreWithoutConditions(t *testing.T) {
	for _, rejects := range []bool{false, true} {
		var objects sync.Map
		s := open(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			switch data, ok := objects.Load(r.URL.Path); {
			case rejects && r.Header.Get("If-None-Match")+r.Header.Get("If-Match") != "":
				refuse(w, 501, "NotImplemented")
			case r.Method == http.MethodPut:
				objects.Store(r.URL.Path, body)
			case r.URL.Query().Has("list-type"):
				fmt.Fprint(w, listing(complete))
			case ok:
				w.Header().Set("ETag", fmt.Sprintf(`"%x"`, md5.Sum(data.([]byte))))
				_, _ = w.Write(data.([]byte))
			default:
				refuse(w, 404, "NoSuchKey")
			}
		})
		r, err := repo.Create(t.Context(), s)
		if err != nil || !r.Unconditional() {
			t.Fatalf("rejecting %t: not detected, error %v", rejects, err)
		}
		record := r.Formation("default").Request()
		first, second := record.Create(t.Context(), repo.Request{Token: "a"}), record.Create(t.Context(), repo.Request{Token: "b"})
		if first != nil || !errors.Is(second, store.ErrConflict) {
			t.Errorf("rejecting %t: creating a record twice gave %v and %v", rejects, first, second)
		}
	}
}

func TestAnotherRefusalKeepsTheConditions(t *testing.T) {
	var refusing atomic.Bool
	s := open(t, func(w http.ResponseWriter, r *http.Request) {
		if refusing.Load() {
			refuse(w, 501, "NotImplemented")
		} else if r.Header.Get("If-None-Match") != "*" {
			t.Error("the condition was given up")
		}
	})
	for _, refused := range []bool{true, false} {
		refusing.Store(refused)
		if _, err := s.Put(t.Context(), "key", nil, store.Condition{Absent: true}); (err != nil) != refused || store.IsTransient(err) {
			t.Fatalf("got %v", err)
		}
	}
}

func TestRefusalsAreToldApart(t *testing.T) {
	for _, c := range []struct {
		status            int
		code, message     string
		locked, transient bool
	}{
		{403, "AccessDenied", "Access Denied because object protected by object lock.", true, false},
		{400, "InvalidRequest", "Object is WORM protected and cannot be overwritten", true, false},
		{403, "RetentionPolicyNotMet", "Object is subject to bucket's retention policy", true, false},
		{403, "AccessDenied", "blocked for arn:aws:iam::1:role/retention-agent", false, false},
		{400, "KMS.ThrottlingException", "", false, true},
	} {
		err := open(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.status)
			fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", c.code, c.message)
		}).Delete(t.Context(), []string{"key"})
		if locked := new(store.LockedError); err == nil || errors.As(err, &locked) != c.locked || store.IsTransient(err) != c.transient {
			t.Errorf("%s %s: got %v", c.code, c.message, err)
		}
	}
}

func TestAnswersToAConditionalWrite(t *testing.T) {
	for _, c := range []struct {
		status              int
		code                string
		conflict, transient bool
	}{
		{412, "PreconditionFailed", true, false},
		{404, "NoSuchKey", true, false},
		{404, "NoSuchBucket", false, false},
		{409, "ConditionalRequestConflict", false, true},
		{200, "InternalError", false, true},
	} {
		s := open(t, func(w http.ResponseWriter, _ *http.Request) { refuse(w, c.status, c.code) })
		_, err := s.Put(t.Context(), "key", nil, store.Condition{Match: `"old"`})
		if err == nil || errors.Is(err, store.ErrConflict) != c.conflict || store.IsTransient(err) != c.transient {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
