package access

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// record is an Access without its secrets, as a fork's record and a standby keep it.
type record struct {
	storedLocation
	Mirrors   []storedLocation   `json:"Mirrors"`
	Formation repo.FormationName `json:"Formation"`
	AsOf      time.Time          `json:"AsOf,omitzero"`
	Timeout   time.Duration      `json:"Timeout"`
	Patience  time.Duration      `json:"Patience"`

	KeyFile        string `json:"KeyFile"`
	PassphraseFile string `json:"PassphraseFile"`
	// Passphrased means that a passphrase was given directly, and must be given again.
	Passphrased bool `json:"Passphrased"`
}

// storedLocation is where one copy is, as a record has it.
type storedLocation struct {
	URL string `json:"URL,omitempty"`

	// The first release has one of these in place of the URL. They are still written, so that
	// a standby goes on following if its host goes back to that release.
	Dir string     `json:"Dir,omitempty"`
	S3  releasedS3 `json:"S3,omitzero"`
}

// releasedS3 is a bucket's settings as the first release stored them.
type releasedS3 struct {
	Bucket       string `json:"Bucket"`
	Prefix       string `json:"Prefix"`
	Endpoint     string `json:"Endpoint"`
	Region       string `json:"Region"`
	Profile      string `json:"Profile"`
	Encryption   string `json:"Encryption"`
	KMSKey       string `json:"KMSKey"`
	StorageClass string `json:"StorageClass"`
}

// url returns the URL that means the same. It gives every setting, even an empty one, so that no
// default applies.
func (s releasedS3) url() string {
	query := url.Values{
		"endpoint":      {s.Endpoint},
		"region":        {s.Region},
		"profile":       {s.Profile},
		"sse":           {s.Encryption},
		"kms-key":       {s.KMSKey},
		"storage-class": {s.StorageClass},
	}
	return "s3://" + s.Bucket + "/" + s.Prefix + "?" + query.Encode()
}

func storeLocation(l store.Location) storedLocation {
	stored := storedLocation{URL: l.URL, Dir: l.Dir}
	place, isS3 := strings.CutPrefix(l.Name, "s3://")
	if !isS3 {
		return stored
	}
	bucket, prefix, _ := strings.Cut(place, "/")
	query, _ := url.ParseQuery(strings.TrimPrefix(l.URL, l.Name+"?")) // The store has written it.
	stored.S3 = releasedS3{
		Bucket:       bucket,
		Prefix:       prefix,
		Endpoint:     query.Get("endpoint"),
		Region:       query.Get("region"),
		Profile:      query.Get("profile"),
		Encryption:   query.Get("sse"),
		KMSKey:       query.Get("kms-key"),
		StorageClass: query.Get("storage-class"),
	}
	return stored
}

func (s storedLocation) locate() (store.Location, error) {
	if s.URL == "" && s.Dir != "" {
		return store.AtDir(s.Dir), nil
	}
	return store.Locate(cmp.Or(s.URL, s.S3.url()), store.Defaults{})
}

// record returns what is written down of the access.
func (a *Access) record() record {
	c := a.config
	r := record{
		storedLocation: storeLocation(a.First()),
		Formation:      c.Formation,
		AsOf:           c.AsOf,
		Timeout:        c.Timeout,
		Patience:       c.Patience,
		KeyFile:        c.KeyFile,
		PassphraseFile: c.PassphraseFile,
		Passphrased:    c.Passphrase != "",
	}
	for _, mirror := range a.locations[1:] {
		r.Mirrors = append(r.Mirrors, storeLocation(mirror))
	}
	return r
}

// access rebuilds the Access. It takes from local what no record holds: the passphrase, and this
// process's log, callbacks and paths.
func (r record) access(local Config) (*Access, error) {
	var locations []store.Location
	for _, stored := range append([]storedLocation{r.storedLocation}, r.Mirrors...) {
		l, err := stored.locate()
		if err != nil {
			return nil, fmt.Errorf("cannot use the recorded repository: %w", err)
		}
		locations = append(locations, l)
	}
	c := local
	c.Formation = r.Formation
	c.AsOf = r.AsOf
	c.Timeout = r.Timeout
	c.Patience = cmp.Or(r.Patience, -1) // A stored zero means no retries, and not the default.
	c.KeyFile = r.KeyFile
	c.PassphraseFile = r.PassphraseFile
	if !r.Passphrased {
		c.Passphrase = ""
	}
	return at(locations, c)
}

// Encode writes the access down, without any secret.
func (a *Access) Encode() json.RawMessage {
	data, _ := json.Marshal(a.record()) // It is all strings and numbers.
	return data
}

// Decode reads what Encode wrote. It takes the passphrase, the log, the callbacks and
// this host's paths from local.
func Decode(data json.RawMessage, local Config) (*Access, error) {
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return nil, err
	}
	return r.access(local)
}
