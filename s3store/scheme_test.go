package s3store

import (
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// The locations in this file are never opened.
const (
	endpointInURL         = "http://127.0.0.1:1"
	endpointInOption      = "http://127.0.0.1:2"
	endpointInEnvironment = "http://127.0.0.1:3"

	atLoopback = "?endpoint=" + endpointInURL
)

func TestURLsAndTheirDefaults(t *testing.T) {
	options := map[string]string{"s3-sse": "aws:kms", "s3-kms-key": "k", "s3-storage-class": "standard_ia"}
	for _, c := range []struct {
		text           string
		defaults       store.Defaults
		name, settings string
	}{
		{"s3://backups" + atLoopback, store.Defaults{}, "s3://backups", ""},
		{"S3://backups//a b/100%/" + atLoopback + "&region=r&profile=p", store.Defaults{}, "s3://backups/a b/100%", "&profile=p&region=r"},
		{"s3://backups/a" + atLoopback, store.Defaults{Options: options}, "s3://backups/a", "&kms-key=k&sse=aws%3Akms&storage-class=STANDARD_IA"},
		{"s3://backups/a" + atLoopback + "&sse=AES256&kms-key=&storage-class=", store.Defaults{Options: options}, "s3://backups/a", "&sse=AES256"},
		{"s3://backups/a" + atLoopback, store.Defaults{Options: options, ForMirror: true}, "s3://backups/a", ""},
	} {
		l, err := store.Locate(c.text, c.defaults)
		if want := c.name + "?endpoint=" + url.QueryEscape(endpointInURL) + c.settings; err != nil || l.Name != c.name || l.URL != want || l.Dir != "" {
			t.Errorf("%s gives %s, %v; want %s", c.text, l.URL, err, want)
		}
	}
}

func TestTheURLBeatsTheOptionWhichBeatsTheEnvironment(t *testing.T) {
	t.Setenv("AWS_ENDPOINT_URL_S3", endpointInEnvironment)
	for _, c := range []struct{ query, option, want string }{
		{atLoopback, endpointInOption, endpointInURL},
		{"", " " + endpointInOption, endpointInOption},
		{"", "", endpointInEnvironment},
	} {
		l, err := store.Locate("s3://backups"+c.query, store.Defaults{Options: map[string]string{"s3-endpoint": c.option}, ForMirror: true})
		if err != nil || l.Service != c.want || !slices.Equal(l.Flags, []string{"--s3-endpoint", c.want}) {
			t.Errorf("got %s with %q, %v; want %s", l.Service, l.Flags, err, c.want)
		}
	}
}

func TestBadURLsAreRefusedAndTheirSecretsNotQuoted(t *testing.T) {
	for text, says := range map[string]string{
		"s3:/backups" + atLoopback:                             "write it as",
		"s3://" + atLoopback:                                   "write it as",
		"s3://user:sesame@backups" + atLoopback:                "write it as",
		"s3://backups/a/../b" + atLoopback:                     "write it as",
		"s3://backups/a//b" + atLoopback:                       "write it as",
		"s3://backups" + atLoopback + "&region=%":              "write it as",
		"s3://backups" + atLoopback + "&regoin=sesame":         `did you mean "region"`,
		"s3://backups" + atLoopback + "&storage-class=glacier": "hours of waiting",
		"s3://backups" + atLoopback + "&sse=AES256&kms-key=k":  "goes with aws:kms",
		"s3://backups?endpoint=127.0.0.1:1":                    "must be a URL",
		"s3://backups?endpoint=http://user:sesame@127.0.0.1:1": "must not hold credentials",
	} {
		_, err := store.Locate(text, store.Defaults{})
		if err == nil || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%s gives %v", text, err)
		}
	}
}

// FuzzLocate checks that a location's URL gives the same location to a process with
// no options and another environment.
func FuzzLocate(f *testing.F) {
	f.Add("backups"+atLoopback, "", "")
	f.Add("backups/a b/%41#/ "+atLoopback+"&region=r+%26", "alias/k&x=y", "standard_ia")
	f.Add("backups/\xff//"+atLoopback+"&kms-key=", "k ", "\xff")
	f.Setenv("AWS_ENDPOINT_URL_S3", endpointInEnvironment)
	f.Fuzz(func(t *testing.T, rest, kmsKey, class string) {
		options := map[string]string{"s3-endpoint": endpointInOption, "s3-kms-key": kmsKey, "s3-storage-class": class}
		l, err := store.Locate("s3://"+rest, store.Defaults{Options: options})
		if err != nil {
			return
		}
		again, err := store.Locate(l.URL, store.Defaults{})
		if err != nil || again.Name != l.Name || again.URL != l.URL || again.Service != l.Service || !slices.Equal(again.Flags, l.Flags) {
			t.Errorf("%q came back as %q, %v", l.URL, again.URL, err)
		}
	})
}
