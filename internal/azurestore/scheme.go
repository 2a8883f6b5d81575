package azurestore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// This file makes azure:// a scheme that a repository's URL can have.

func init() {
	store.Register(store.Scheme{
		Name:    "azure",
		Example: "azure://container/prefix",
		Locate:  locate,
		// The account goes with the credentials, since it says whose key or token is meant.
		Credentials: []string{
			connectionVariable, accountVariable, endpointVariable, keyVariable, sasVariable,
			tenantVariable, clientVariable, secretVariable, certificateVariable, federatedVariable,
			"AZURE_CLIENT_CERTIFICATE_PASSWORD", "AZURE_CLIENT_SEND_CERTIFICATE_CHAIN", "AZURE_TOKEN_CREDENTIALS",
		},
		HasCredentials: func() bool { return hasCredentials(os.Getenv) },
		Variables:      []string{authorityVariable, "SSL_CERT_FILE"},
		FileVariables:  []string{certificateVariable, federatedVariable, "SSL_CERT_FILE"},
	})
}

// config says where a repository is.
type config struct {
	container, prefix string
	// account is empty only behind a custom domain.
	account string
	// endpoint is always set.
	endpoint string
	// encryptionScope is the service's own key. Without one, the container's default applies.
	encryptionScope string
	// tier is for packs and WAL of 128 KiB or more.
	tier string
}

// settings returns the fields that a URL's query can set, by their names there.
func (c *config) settings() store.Settings {
	return store.Settings{"account": &c.account, "endpoint": &c.endpoint, "encryption-scope": &c.encryptionScope, "access-tier": &c.tier}
}

func locate(text string, _ store.Defaults) (store.Location, error) {
	c, err := readURL(text, os.Getenv)
	if err != nil {
		return store.Location{}, err
	}
	return store.Location{
		Name:    c.name(),
		URL:     c.url(),
		Service: c.endpoint,
		Open: func(ctx context.Context, log *slog.Logger) (store.Store, error) {
			return open(ctx, c, httpstore.NewClient(), log)
		},
	}, nil
}

// readURL reads azure://container/prefix?name=value.
func readURL(text string, getenv func(string) string) (config, error) {
	u, ok := store.SplitURL(text)
	if !ok || !store.ValidName(u.Bucket, 3, 63, "-") || u.Bucket != strings.ToLower(u.Bucket) {
		return config{}, errors.New("write it as azure://container/prefix?account=NAME, with a container of 3 to 63 small letters, digits and hyphens")
	}
	if u.Query.Has("sig") {
		return config{}, errors.New("a SAS token goes in " + sasVariable + ", and not in the URL")
	}
	c := config{container: u.Bucket, prefix: u.Prefix}
	if err := c.settings().Read(u.Query); err != nil {
		return config{}, err
	}
	if err := c.findAccount(getenv); err != nil {
		return config{}, err
	}
	c.tier = strings.ToLower(c.tier)
	return c, c.check()
}

// findAccount completes the account and the endpoint from each other and from the environment.
func (c *config) findAccount(getenv func(string) string) error {
	given, err := account{name: c.account, endpoint: c.endpoint}.tidied()
	if err != nil {
		return err
	}
	if given.name == "" || given.endpoint == "" {
		all, err := accountsIn(getenv)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(all, func(a account) bool { return a.is(given.name, given.endpoint) }); i >= 0 {
			given.name = cmp.Or(given.name, all[i].name)
			given.endpoint = cmp.Or(given.endpoint, all[i].endpoint)
		}
	}
	if given.name == "" && given.endpoint == "" {
		return errors.New("name the storage account, as in azure://container/prefix?account=NAME, or set " + accountVariable + " or " + connectionVariable)
	}
	c.account = given.name
	c.endpoint = cmp.Or(given.endpoint, endpointOf(given.name))
	if c.account == "" {
		return nil
	}
	return checkAccountName(c.account)
}

// checkAccountName does not quote the name, since a key may have been put in its place.
func checkAccountName(name string) error {
	if !store.ValidName(name, 3, 24, "") || name != strings.ToLower(name) {
		return errors.New("the name of a storage account has 3 to 24 small letters and digits")
	}
	return nil
}

func (c config) check() error {
	switch {
	case c.tier == "archive":
		return errors.New("blobs in the archive tier cannot be read without hours of waiting; use cold or a warmer tier")
	case c.tier != "" && tiers[c.tier] == "":
		return fmt.Errorf("the access-tier is hot, cool or cold, and not %q", c.tier)
	case c.encryptionScope != "" && !store.ValidName(c.encryptionScope, 3, 63, "-"):
		return errors.New("the encryption-scope is the name of one that the storage account has, of 3 to 63 letters and digits")
	}
	return nil
}

// url has the endpoint even if it is the usual one, so that the environment's is never taken.
func (c config) url() string {
	return store.Named("azure", c.container, c.prefix, c.settings().Query())
}

// name has the least that tells the account, since containers of two accounts can have one name.
func (c config) name() string {
	where := config{account: c.account, endpoint: c.endpoint}
	if c.endpoint == endpointOf(c.account) {
		where.endpoint = ""
	} else if c.account == nameIn(c.endpoint) {
		where.account = ""
	}
	return store.Named("azure", c.container, c.prefix, where.settings().Query())
}
