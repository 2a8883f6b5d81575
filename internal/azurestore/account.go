package azurestore

import (
	"cmp"
	"errors"
	"net/url"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// This file reads the storage accounts that the environment describes, by the variables of
// Azure's command line.

const (
	connectionVariable = "AZURE_STORAGE_CONNECTION_STRING"
	accountVariable    = "AZURE_STORAGE_ACCOUNT"
	endpointVariable   = "AZURE_STORAGE_SERVICE_ENDPOINT"
	keyVariable        = "AZURE_STORAGE_KEY"
	sasVariable        = "AZURE_STORAGE_SAS_TOKEN"
)

// account is a storage account. Any of its fields may be empty.
type account struct {
	name, endpoint string
	key, sas       string
}

// accountsIn returns the account of the connection string, and then that of the other
// variables. There can be both, so that a mirror can be in another account.
func accountsIn(getenv func(string) string) ([]account, error) {
	get := func(name string) string { return strings.TrimSpace(getenv(name)) }
	var all []account
	if text := get(connectionVariable); text != "" {
		a, err := readConnectionString(text)
		if err != nil {
			return nil, err
		}
		all = append(all, a)
	}
	a, err := account{name: get(accountVariable), endpoint: get(endpointVariable), key: get(keyVariable), sas: get(sasVariable)}.tidied()
	if a != (account{}) {
		all = append(all, a)
	}
	return all, err
}

// readConnectionString quotes nothing of the text in its errors.
func readConnectionString(text string) (account, error) {
	fields := map[string]string{}
	for field := range strings.SplitSeq(text, ";") {
		name, value, _ := strings.Cut(field, "=")
		fields[strings.ToLower(strings.TrimSpace(name))] = strings.TrimSpace(value)
	}
	a := account{name: fields["accountname"], endpoint: fields["blobendpoint"], key: fields["accountkey"], sas: fields["sharedaccesssignature"]}
	if a.name == "" && a.endpoint == "" || a.key == "" && a.sas == "" {
		return account{}, errors.New(connectionVariable + " needs AccountName or BlobEndpoint, and AccountKey or SharedAccessSignature; " +
			"copy all of it from the storage account, and put it in quotes")
	}
	if a.endpoint == "" {
		if err := checkAccountName(a.name); err != nil {
			return account{}, err
		}
		a.endpoint = cmp.Or(fields["defaultendpointsprotocol"], "https") + "://" + a.name + ".blob." + cmp.Or(fields["endpointsuffix"], publicCloud)
	}
	return a.tidied()
}

// tidied checks the endpoint, and takes the name from it if there is no other.
func (a account) tidied() (account, error) {
	var err error
	if a.endpoint, err = httpstore.BareEndpoint("Azure", a.endpoint, endpointOf("ACCOUNT"), keyVariable+" or "+sasVariable); err != nil {
		return account{}, err
	}
	if _, rest, ok := strings.Cut(a.endpoint, ".blob."); ok && strings.Contains(rest, "/") {
		return account{}, errors.New("the Azure endpoint is the account's, without the container, such as " + endpointOf("ACCOUNT"))
	}
	a.name = cmp.Or(a.name, nameIn(a.endpoint))
	return a, nil
}

// is reports whether an account of the environment is the one at a place, as far as both tell.
func (a account) is(name, endpoint string) bool {
	if a.name != "" && name != "" {
		return a.name == name
	}
	return a.endpoint == "" || a.endpoint == endpoint || name == "" && endpoint == ""
}

const publicCloud = "core.windows.net"

func endpointOf(name string) string { return "https://" + name + ".blob." + publicCloud }

// nameIn returns the account that an endpoint names: at the front of its host, or in its path
// as an emulator has it. It returns "" for a custom domain.
func nameIn(endpoint string) string {
	u, err := url.Parse(endpoint)
	if err != nil {
		return ""
	}
	name := strings.Trim(u.Path, "/")
	if strings.Contains(u.Host, ".blob.") {
		name, _, _ = strings.Cut(u.Host, ".")
	}
	// The copy in a second region is read with the account's own name.
	name = strings.TrimSuffix(name, "-secondary")
	if checkAccountName(name) != nil {
		return ""
	}
	return name
}
