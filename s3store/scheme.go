package s3store

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file makes s3:// a scheme that a repository's URL can have.

func init() {
	store.Register(store.Scheme{
		Name:           "s3",
		Example:        "s3://bucket/prefix (with --s3-endpoint for a store other than AWS)",
		Locate:         locate,
		Credentials:    []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"},
		HasCredentials: hasCredentials,
		Variables:      []string{"AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_CA_BUNDLE", "AWS_EC2_METADATA_DISABLED"},
		FileVariables:  []string{"AWS_CA_BUNDLE"},
	})
}

func hasCredentials() bool {
	home, _ := os.UserHomeDir()
	_, err := os.Stat(home + "/.aws/credentials")
	return err == nil || os.Getenv("AWS_ACCESS_KEY_ID") != "" || os.Getenv("AWS_PROFILE") != ""
}

// validBucket takes more names than AWS does, as other stores do.
func validBucket(name string) bool { return store.ValidName(name, 2, 255, "._-") }

// settings returns the fields that a URL's query can set, by their names there.
func (c *Config) settings() store.Settings {
	return store.Settings{
		"endpoint":      &c.Endpoint,
		"region":        &c.Region,
		"profile":       &c.Profile,
		"sse":           &c.Encryption,
		"kms-key":       &c.KMSKey,
		"storage-class": &c.StorageClass,
	}
}

func locate(text string, defaults store.Defaults) (store.Location, error) {
	// The environment's endpoint is written into the location, since a later process
	// may not have that environment.
	c := Config{Endpoint: cmp.Or(strings.TrimSpace(defaults.Options["s3-endpoint"]), os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))}
	if !defaults.ForMirror {
		c.Encryption = defaults.Options["s3-sse"]
		c.KMSKey = defaults.Options["s3-kms-key"]
		c.StorageClass = defaults.Options["s3-storage-class"]
	}
	if err := c.readURL(text); err != nil {
		return store.Location{}, err
	}
	return c.location(), c.Check()
}

// readURL takes the bucket, the prefix and any settings from s3://bucket/prefix?name=value.
func (c *Config) readURL(text string) error {
	u, ok := store.SplitURL(text)
	c.Bucket = u.Bucket
	c.Prefix = u.Prefix
	if !ok || !validBucket(c.Bucket) {
		return errors.New("write it as s3://bucket/prefix; the store's address goes in --s3-endpoint, and credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	err := c.settings().Read(u.Query)
	c.StorageClass = strings.ToUpper(c.StorageClass)
	return err
}

func (c Config) location() store.Location {
	// The endpoint is always written, since an empty one means AWS and a missing one
	// means the environment's.
	query := c.settings().Query()
	query.Set("endpoint", c.Endpoint)
	l := store.Location{
		Name:    strings.TrimSuffix("s3://"+c.Bucket+"/"+c.Prefix, "/"),
		Service: c.Endpoint,
		Open: func(ctx context.Context, log *slog.Logger) (store.Store, error) {
			logged := c
			logged.Log = log
			return Open(ctx, logged)
		},
	}
	l.URL = l.Name + "?" + query.Encode()
	if c.Endpoint != "" {
		l.Flags = []string{"--s3-endpoint", c.Endpoint}
	}
	return l
}
