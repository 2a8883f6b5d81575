package access

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
)

// isolate clears the variables that Lend reads and Borrow sets, until the end of the test.
func isolate(t *testing.T) {
	t.Helper()
	scheme := newAccess(t, Config{Repository: bucket}).First().Scheme
	for _, names := range [][]string{scheme.Credentials, scheme.Variables, {"AWS_PROFILE"}} {
		for _, name := range names {
			t.Setenv(name, "")
		}
	}
	t.Setenv("HOME", t.TempDir())
}

func TestDecodeReadsWhatEncodeWrote(t *testing.T) {
	for _, config := range []Config{
		{Repository: "/a"},
		{Repository: "/a b/100%?#\xff", Patience: -1, Passphrase: "open sesame"},
		{
			Repository: bucket, Mirrors: []string{"/b", "s3://other?endpoint=" + endpoint}, StoreOptions: map[string]string{"s3-sse": "AES256"},
			Formation: "shop", AsOf: time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC), Timeout: time.Second, Patience: time.Hour, KeyFile: "/key", PassphraseFile: "/words",
		},
	} {
		a := newAccess(t, config)
		b, err := Decode(a.Encode(), Config{Passphrase: "open sesame"})
		must(t, err)
		if !reflect.DeepEqual(a.record(), b.record()) || b.First().Name != a.First().Name {
			t.Errorf("%s became %s", a.Encode(), b.Encode())
		}
		// A passphrase that happens to be in the environment is not for a repository that had none.
		if got := b.Config().Passphrase; got != config.Passphrase {
			t.Errorf("%s has the passphrase %q", a.Encode(), got)
		}
	}
}

func TestEncodeWritesNoSecret(t *testing.T) {
	t.Setenv("AWS_SECRET_ACCESS_KEY", "sesame")
	file, _ := newKey(t)
	a := newAccess(t, Config{Repository: bucket, KeyFile: file, Passphrase: "sesame"})
	_, err := a.Keys()
	must(t, err)
	if text := string(a.Encode()); strings.Contains(text, "sesame") || strings.Contains(text, "AGE-SECRET") {
		t.Errorf("the record has a secret: %s", text)
	}
}

func TestDamagedRecordsAreRefused(t *testing.T) {
	for _, text := range []string{``, `{}`, `null`, `{"URL":"tape://1"}`, `{"Dir":"/a","Mirrors":[{}]}`, `{"Dir":"/a","Formation":"../b"}`} {
		if _, err := Decode([]byte(text), Config{}); err == nil {
			t.Errorf("Decode accepts %s", text)
		}
		if _, _, err := Borrow([]byte(`{"Access":`+text+`}`), nil); err == nil {
			t.Errorf("Borrow accepts %s", text)
		}
	}
}

// These are in the form in which the first release wrote a fork's access. They must stay readable.
const (
	releasedNoS3 = `"S3":{"Bucket":"","Prefix":"","Endpoint":"","Region":"","Profile":"","Encryption":"","KMSKey":"","StorageClass":""}`

	releasedDirectory = `{"Dir":"/srv/first",` + releasedNoS3 + `,"Mirrors":null,"Formation":"shop",` +
		`"Timeout":15000000000,"Patience":0,"KeyFile":"","PassphraseFile":"","Passphrased":true}`

	releasedBucket = `{"Dir":"","S3":{"Bucket":"backups","Prefix":"a b/100%","Endpoint":"http://127.0.0.1:1","Region":"eu-west-1","Profile":"backup",` +
		`"Encryption":"aws:kms","KMSKey":"alias/k","StorageClass":"STANDARD_IA"},"Mirrors":[{"Dir":"/srv/mirror",` + releasedNoS3 + `},` +
		`{"Dir":"","S3":{"Bucket":"other","Prefix":"","Endpoint":"http://127.0.0.1:2","Region":"","Profile":"","Encryption":"","KMSKey":"","StorageClass":""}}],` +
		`"Formation":"shop","Timeout":3000000000,"Patience":120000000000,"KeyFile":"","PassphraseFile":"/etc/words","Passphrased":false}`

	// releasedStandbyFile is that release's access.json, without the indentation. It takes the access and the variables.
	releasedStandbyFile = `{"Access":%s,"Secrets":{"KeyText":"","Passphrase":"open sesame"},"Env":{%s},"Formation":"planned","Node":"worker1"}`
)

func TestRecordsOfTheFirstRelease(t *testing.T) {
	for _, c := range []struct {
		name, access, keyID string
		want                record
	}{
		{"directory", releasedDirectory, "", record{
			storedLocation: storedLocation{URL: "file:///srv/first"},
			Formation:      "shop", Timeout: 15 * time.Second, Passphrased: true,
		}},
		{"S3", releasedBucket, "lent", record{
			storedLocation: storedLocation{URL: "s3://backups/a b/100%?endpoint=http%3A%2F%2F127.0.0.1%3A1&kms-key=alias%2Fk&profile=backup&region=eu-west-1&sse=aws%3Akms&storage-class=STANDARD_IA"},
			Mirrors:        []storedLocation{{URL: "file:///srv/mirror"}, {URL: "s3://other?endpoint=http%3A%2F%2F127.0.0.1%3A2"}},
			Formation:      "shop", Timeout: 3 * time.Second, Patience: 2 * time.Minute, PassphraseFile: "/etc/words",
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			isolate(t)
			t.Setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:3")
			// What is written again has the URLs, and still all that the first release reads.
			var released record
			must(t, json.Unmarshal([]byte(c.access), &released))
			c.want.Dir = released.Dir
			c.want.S3 = released.S3
			for i, mirror := range released.Mirrors {
				c.want.Mirrors[i].Dir = mirror.Dir
				c.want.Mirrors[i].S3 = mirror.S3
			}
			fork, err := Decode([]byte(c.access), Config{Passphrase: "open sesame"})
			must(t, err)
			if got := fork.record(); !reflect.DeepEqual(got, c.want) {
				t.Errorf("the fork has\n%+v, want\n%+v", got, c.want)
			}

			variables := ""
			if c.keyID != "" {
				variables = fmt.Sprintf(`"AWS_ACCESS_KEY_ID":%q`, c.keyID)
			}
			standby, node, err := Borrow(fmt.Appendf(nil, releasedStandbyFile, c.access, variables), nil)
			must(t, err)
			if got := standby.record(); node != "worker1" || got.Formation != "planned" || got.URL != c.want.URL || !reflect.DeepEqual(got.Mirrors, c.want.Mirrors) {
				t.Errorf("the standby is of node %s, and has %+v", node, got)
			}
			if keys, err := standby.Keys(); len(keys) != 1 {
				t.Errorf("the standby has %d keys, %v", len(keys), err)
			}
			if got := os.Getenv("AWS_ACCESS_KEY_ID"); got != c.keyID {
				t.Errorf("the standby's key ID is %q", got)
			}
		})
	}
}

func TestABorrowerNeedsNoKeyFile(t *testing.T) {
	file, keys := newKey(t)
	config := newCopies(t, keys...)
	config.KeyFile = file
	a := newAccess(t, config)
	lent := map[string][]byte{"default ": a.Lend(), "shop worker1": a.LendToStandby("shop", "worker1")}
	must(t, os.Remove(file))
	for want, data := range lent {
		b, node, err := Borrow(data, nil)
		must(t, err)
		f, err := b.Formation(t.Context())
		must(t, err)
		if got := fmt.Sprintf("%s %s", f.Name, node); got != want || !b.HasMirrors() {
			t.Errorf("got %q, want %q with a mirror", got, want)
		}
	}
}

func TestCredentialsAreLentOnlyForAStoreThatUsesThem(t *testing.T) {
	t.Setenv("AWS_SECRET_ACCESS_KEY", "sesame")
	for mirror, want := range map[string]bool{"/b": false, bucket: true} {
		lent := newAccess(t, Config{Repository: "/a", Mirrors: []string{mirror}}).Lend()
		if strings.Contains(string(lent), "sesame") != want {
			t.Errorf("with the mirror %s, lent %s", mirror, lent)
		}
	}
}

func TestABorrowerKeepsItsOwnVariables(t *testing.T) {
	type variables map[string]string
	bundle := writeFile(t, "certificates")
	credentials := variables{"AWS_ACCESS_KEY_ID": "lent", "AWS_SESSION_TOKEN": "lent"}
	for _, c := range []struct {
		name            string
		lent, own, want variables
	}{
		{"no credentials", credentials, nil, credentials},
		{"its own key", credentials, variables{"AWS_ACCESS_KEY_ID": "own"}, variables{"AWS_ACCESS_KEY_ID": "own", "AWS_SESSION_TOKEN": ""}},
		{"a profile", credentials, variables{"AWS_PROFILE": "own"}, variables{"AWS_ACCESS_KEY_ID": ""}},
		{"its own region", variables{"AWS_REGION": "lent"}, variables{"AWS_REGION": "own"}, variables{"AWS_REGION": "own"}},
		{"a file that it has", variables{"AWS_CA_BUNDLE": bundle}, nil, variables{"AWS_CA_BUNDLE": bundle}},
		{"a file that it lacks", variables{"AWS_CA_BUNDLE": bundle + ".absent"}, nil, variables{"AWS_CA_BUNDLE": ""}},
	} {
		t.Run(c.name, func(t *testing.T) {
			become := func(host variables) {
				isolate(t)
				for name, value := range host {
					t.Setenv(name, value)
				}
			}
			become(c.lent)
			data := newAccess(t, Config{Repository: bucket}).Lend()
			become(c.own)
			_, _, err := Borrow(data, nil)
			must(t, err)
			for name, want := range c.want {
				if got := os.Getenv(name); got != want {
					t.Errorf("%s is %q, want %q", name, got, want)
				}
			}
		})
	}
}
