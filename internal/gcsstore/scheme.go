package gcsstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// This file makes gs:// a scheme that a repository's URL can have.

const googleEndpoint = "https://storage.googleapis.com"

func init() {
	store.Register(store.Scheme{
		Name:           "gs",
		Example:        "gs://bucket/prefix",
		Locate:         locate,
		Credentials:    []string{fileVariable, textVariable},
		HasCredentials: func() bool { return chooseSource(os.Getenv, exists) != source{} },
		Variables:      []string{emulatorVariable, "SSL_CERT_FILE"},
		FileVariables:  []string{fileVariable, "SSL_CERT_FILE"},
	})
}

// config says where a repository is.
type config struct {
	bucket, prefix string
	// endpoint is empty for Google.
	endpoint string
	// kmsKey is the resource name of a Cloud KMS key. Without one, the bucket's default applies.
	kmsKey string
	// storageClass is for packs and WAL of 128 KiB or more.
	storageClass string
}

// settings returns the fields that a URL's query can set, by their names there.
func (c *config) settings() store.Settings {
	return store.Settings{"endpoint": &c.endpoint, "kms-key": &c.kmsKey, "storage-class": &c.storageClass}
}

func locate(text string, _ store.Defaults) (store.Location, error) {
	c, err := readURL(text, os.Getenv)
	if err != nil {
		return store.Location{}, err
	}
	// The endpoint is always written, since an empty one means Google and a missing one
	// means the environment's.
	query := c.settings().Query()
	query.Set("endpoint", c.endpoint)
	return store.Location{
		Name:    c.name(),
		URL:     store.Named("gs", c.bucket, c.prefix, query),
		Service: c.service(),
		Open: func(ctx context.Context, log *slog.Logger) (store.Store, error) {
			return open(ctx, c, httpstore.NewClient(), log)
		},
	}, nil
}

// readURL reads gs://bucket/prefix?name=value.
func readURL(text string, getenv func(string) string) (config, error) {
	u, ok := store.SplitURL(text)
	if !ok || !store.ValidName(u.Bucket, 3, 222, "._-") {
		return config{}, errors.New("write it as gs://bucket/prefix; credentials go in " + fileVariable)
	}
	c := config{bucket: u.Bucket, prefix: u.Prefix, endpoint: emulator(getenv)}
	err := c.settings().Read(u.Query)
	if err == nil {
		c.endpoint, err = httpstore.BareEndpoint("Google Cloud Storage", c.endpoint, googleEndpoint, fileVariable)
	}
	if err != nil {
		return config{}, err
	}
	c.endpoint = withoutAPIPath(c.endpoint)
	if c.endpoint == googleEndpoint {
		c.endpoint = ""
	}
	c.storageClass = strings.ToUpper(c.storageClass)
	return c, c.check()
}

// withoutAPIPath takes an endpoint as Google's libraries do, with or without the API's own path.
func withoutAPIPath(endpoint string) string {
	return strings.TrimSuffix(strings.TrimRight(endpoint, "/"), "/storage/v1")
}

func (c config) check() error {
	switch {
	case c.storageClass == "ARCHIVE":
		return errors.New("each object of class ARCHIVE is billed for a year, however soon it expires; use COLDLINE or a warmer class")
	case !slices.Contains([]string{"", "STANDARD", "NEARLINE", "COLDLINE"}, c.storageClass):
		return fmt.Errorf("the storage-class is STANDARD, NEARLINE or COLDLINE, and not %q", c.storageClass)
	case c.kmsKey != "" && !strings.HasPrefix(c.kmsKey, "projects/"):
		return errors.New("write the kms-key as projects/PROJECT/locations/LOCATION/keyRings/RING/cryptoKeys/KEY")
	}
	return nil
}

func (c config) service() string { return cmp.Or(c.endpoint, googleEndpoint) }

func (c config) name() string {
	where := url.Values{}
	if c.endpoint != "" {
		where.Set("endpoint", c.endpoint)
	}
	return store.Named("gs", c.bucket, c.prefix, where)
}
