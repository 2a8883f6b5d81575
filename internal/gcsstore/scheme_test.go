package gcsstore

import (
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func TestURLs(t *testing.T) {
	for _, c := range []struct {
		text, emulator, name string
		token                bool
	}{
		{"gs://backups", "", "gs://backups", true},
		{"GS://backups/a/b/?storage-class=nearline", "", "gs://backups/a/b", true},
		{"gs://backups?endpoint=https://storage.googleapis.com/storage/v1/", "", "gs://backups", true},
		{"gs://backups/a", "127.0.0.1:1", "gs://backups/a?endpoint=http://127.0.0.1:1", false},
		{"gs://backups/a", "https://127.0.0.1:1/storage/v1/", "gs://backups/a?endpoint=https://127.0.0.1:1", false},
		{"gs://backups/a?endpoint=", "127.0.0.1:1", "gs://backups/a", true},
		{"gs://backups/a?endpoint=https://private.test/", "127.0.0.1:1", "gs://backups/a?endpoint=https://private.test", true},
		{"gs://backups/a?endpoint=http://private.test", "", "gs://backups/a?endpoint=http://private.test", false},
	} {
		getenv := storetest.Environment(emulatorVariable + "=" + c.emulator)
		if got, err := readURL(c.text, getenv); err != nil || got.name() != c.name || got.needsToken(getenv) != c.token {
			t.Errorf("%s with the emulator %q gives %+v, %v", c.text, c.emulator, got, err)
		}
	}
}

func TestBadURLs(t *testing.T) {
	for text, says := range map[string]string{
		"gs:/backups":                                 "gs://bucket/prefix",
		"gs://":                                       "gs://bucket/prefix",
		"gs://me:sesame@backups":                      "credentials go in",
		"gs://backups/a/../b":                         "gs://bucket/prefix",
		"gs://backups?class=x":                        "no setting",
		"gs://backups?storage-class=archive":          "billed for a year",
		"gs://backups?storage-class=STANDARD_IA":      "NEARLINE",
		"gs://backups?kms-key=mine":                   "keyRings",
		"gs://backups?endpoint=host:1":                "must be a URL",
		"gs://backups?endpoint=https://me:sesame@a":   "must not hold credentials",
		"gs://backups?endpoint=https://a/?key=sesame": "must end before",
	} {
		if _, err := readURL(text, storetest.Environment()); err == nil || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%s gives %v", text, err)
		}
	}
}

// A location's URL leads back to it, whatever the environment has come to say.
func FuzzURL(f *testing.F) {
	f.Add("gs://backups/a b%2F?storage-class=coldline&kms-key=projects/a&endpoint=http://127.0.0.1:1/x%25+y")
	f.Add("gs://backups")
	f.Setenv(emulatorVariable, "")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := readURL(text, storetest.Environment())
		if err != nil {
			return
		}
		l, _ := locate(text, store.Defaults{})
		if again, err := readURL(l.URL, storetest.Environment(emulatorVariable+"=other")); err != nil || again != c {
			t.Errorf("%+v came back from %s as %+v, %v", c, l.URL, again, err)
		}
	})
}

func TestTheChoiceOfCredentials(t *testing.T) {
	const login = "/home/me/.config/gcloud/application_default_credentials.json"
	files := []string{login, "/key.json", "/other/application_default_credentials.json"}
	for _, c := range []struct {
		env  []string
		want source
	}{
		{nil, source{}},
		{[]string{"HOME=/home/nobody"}, source{}},
		{[]string{"HOME=/home/me"}, source{file: login}},
		{[]string{"HOME=/home/me", "CLOUDSDK_CONFIG=/other"}, source{file: files[2]}},
		{[]string{"HOME=/home/me", textVariable + "= {} "}, source{text: "{}"}},
		{[]string{textVariable + "=/key.json"}, source{file: "/key.json"}},
		// A mistake must not lead on to another identity.
		{[]string{"HOME=/home/me", textVariable + "=mangled"}, source{text: "mangled"}},
		{[]string{"HOME=/home/me", textVariable + "={}", fileVariable + "=/missing"}, source{file: "/missing"}},
	} {
		if got := chooseSource(storetest.Environment(c.env...), func(path string) bool { return slices.Contains(files, path) }); got != c.want {
			t.Errorf("%q gives %+v", c.env, got)
		}
	}
}
