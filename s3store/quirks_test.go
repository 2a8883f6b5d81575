package s3store_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func TestIfMatchLosesItsQuotesOnlyWhereTheyAreRefused(t *testing.T) {
	for _, ceph := range []bool{false, true} {
		etag, puts := 1, 0
		s := open(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPut {
				puts++
				match := r.Header.Get("If-Match")
				quoted := strings.HasPrefix(match, `"`)
				// The other store ignores a header that is not well formed.
				if ceph && match != strconv.Itoa(etag) || quoted && match != fmt.Sprintf(`"%d"`, etag) {
					refuse(w, 412, "PreconditionFailed")
					return
				}
				etag++
			}
			w.Header().Set("ETag", fmt.Sprintf(`"%d"`, etag))
		})
		for i, version := range []store.Version{`"0"`, `"1"`, `"1"`, `"2"`} {
			puts = 0
			_, err := s.Put(t.Context(), "key", nil, store.Condition{Match: version})
			if stale := i%2 == 0; errors.Is(err, store.ErrConflict) != stale || !stale && err != nil || i > 1 && puts != 1 {
				t.Errorf("Ceph %t, write %d: got %v after %d requests", ceph, i, err, puts)
			}
		}
	}
}

// impatient gives up at the second failure of a request, or soon after.
func impatient(s store.Store) store.Store {
	return &store.Retry{Store: s, Timeout: time.Minute, Patience: time.Millisecond, Log: slog.New(slog.DiscardHandler)}
}

func TestEachPageOfAListingIsTriedAgainByItself(t *testing.T) {
	const pages = 8
	requests := map[string]int{}
	s := impatient(open(t, func(w http.ResponseWriter, r *http.Request) {
		token := r.URL.Query().Get("continuation-token")
		page, _ := strconv.Atoi(token)
		if requests[token]++; requests[token] == 1 {
			refuse(w, 503, "SlowDown")
			return
		}
		fmt.Fprint(w, listing(fmt.Sprintf("<Contents><Key>p/%d</Key></Contents><IsTruncated>%t</IsTruncated><NextContinuationToken>%d</NextContinuationToken>",
			page, page+1 < pages, page+1)))
	}))
	if got, err := s.List(t.Context(), ""); err != nil || len(got) != pages || requests[""] != 2 {
		t.Errorf("got %v, %v, after the requests %v", got, err, requests)
	}
}

func TestAThrottledDeleteGoesOnFromWhereItIs(t *testing.T) {
	keys := strings.Fields("a b c d e f g h")
	for _, batches := range []bool{true, false} {
		deleted, refused := map[string]int{}, map[string]bool{}
		s := impatient(open(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			switch key := strings.TrimPrefix(r.URL.Path, "/bucket/"); {
			case r.Method == http.MethodDelete && !refused[key]:
				refused[key] = true
				refuse(w, 503, "SlowDown")
			case r.Method == http.MethodDelete:
				deleted[key]++
			case !batches:
				refuse(w, 501, "NotImplemented")
			default: // only the first key of a batch gets through
				named := regexp.MustCompile(`p/\w`).FindAllString(string(body), -1)
				deleted[named[0]]++
				fmt.Fprint(w, "<DeleteResult>")
				for _, key := range named[1:] {
					fmt.Fprintf(w, "<Error><Key>%s</Key><Code>SlowDown</Code></Error>", key)
				}
				fmt.Fprint(w, "</DeleteResult>")
			}
		}))
		err := s.Delete(t.Context(), keys)
		for _, key := range keys {
			if err != nil || deleted["p/"+key] != 1 {
				t.Fatalf("batches %t: got %v, with the deletes %v", batches, err, deleted)
			}
		}
	}
}

func TestErrorsKeepTheStoresReason(t *testing.T) {
	for code, status := range map[string]int{
		"AccessDenied": 403, "InvalidAccessKeyId": 403, "ExpiredToken": 400, "KMS.DisabledException": 400, "SlowDown": 503, "NotImplemented": 501,
		"AuthorizationHeaderMalformed": 400, "QuotaExceeded": 403, "XMinioStorageFull": 507, "InvalidObjectState": 403,
	} {
		_, _, err := open(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			fmt.Fprintf(w, "<Error><Code>%s</Code><Message>the cause\u009b2J</Message></Error>", code)
		}).Get(t.Context(), "key", 1)
		if err == nil || !strings.Contains(err.Error(), code+": the cause") || strings.Contains(err.Error(), "\u009b") {
			t.Errorf("%s: got %q", code, err)
		}
	}
}

func TestASkewedClockCostsOneAttempt(t *testing.T) {
	const ahead = time.Hour
	s := impatient(open(t, func(w http.ResponseWriter, r *http.Request) {
		now := time.Now().Add(ahead)
		w.Header().Set("Date", now.UTC().Format(http.TimeFormat))
		if signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date")); now.Sub(signed).Abs() > ahead/4 {
			refuse(w, 403, "RequestTimeTooSkewed")
		}
	}))
	if _, err := s.Put(t.Context(), "key", nil, store.Condition{}); err != nil {
		t.Error(err)
	}
}
