package azurestore

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"slices"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"

	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// These variables describe an identity in Entra ID.
const (
	tenantVariable      = "AZURE_TENANT_ID"
	clientVariable      = "AZURE_CLIENT_ID"
	secretVariable      = "AZURE_CLIENT_SECRET"
	certificateVariable = "AZURE_CLIENT_CERTIFICATE_PATH"
	federatedVariable   = "AZURE_FEDERATED_TOKEN_FILE"
	authorityVariable   = "AZURE_AUTHORITY_HOST"
)

// scope is the same for storage in every one of Azure's clouds.
const scope = "https://storage.azure.com/.default"

// method is a way to show who makes a request, in words that fit into a message.
type method string

const (
	byKey       method = "the account key"
	bySAS       method = "the SAS token"
	asPrincipal method = "the service principal"
	asWorkload  method = "the workload identity"
	// asHost is the SDK's own search, which ends with the user of `az login`.
	asHost method = "this host's managed identity, or `az login`"
)

// credential is what requests are made with.
type credential struct {
	method method
	// secret is the key or the SAS token. The other methods get tokens from Entra ID.
	secret string
}

// chooseCredential takes a key or a SAS token only for the account that it was given for.
func chooseCredential(c config, getenv func(string) string) (credential, error) {
	all, err := accountsIn(getenv)
	if err != nil {
		return credential{}, err
	}
	for _, a := range all {
		switch {
		case !a.is(c.account, c.endpoint):
		case a.key != "" && c.account == "":
			return credential{}, errors.New("an account key needs the account's name; add account=NAME to the URL")
		case a.key != "":
			return credential{byKey, a.key}, nil
		case a.sas != "":
			return credential{bySAS, a.sas}, nil
		}
	}
	switch {
	case !httpstore.Encrypted(c.endpoint):
		return credential{}, errors.New("no Azure credentials for " + c.endpoint + ": " + giveSecret + "; a token of Entra ID is sent only over https://")
	case getenv(secretVariable) != "" || getenv(certificateVariable) != "":
		return credential{method: asPrincipal}, nil
	case getenv(federatedVariable) != "":
		return credential{method: asWorkload}, nil
	}
	return credential{method: asHost}, nil
}

const giveSecret = "set " + connectionVariable + ", or " + accountVariable + " with " + keyVariable + " or " + sasVariable

func hasCredentials(getenv func(string) string) bool {
	secrets := []string{connectionVariable, keyVariable, sasVariable, secretVariable, certificateVariable, federatedVariable}
	return slices.ContainsFunc(secrets, func(name string) bool { return getenv(name) != "" })
}

// identity returns the SDK's source of tokens for a method.
func (m method) identity(transport policy.Transporter) (azcore.TokenCredential, error) {
	options := azcore.ClientOptions{Transport: transport}
	// The SDK would ask the public cloud about an authority that the user has named.
	named := os.Getenv(authorityVariable) != ""
	switch m {
	case asPrincipal:
		return azidentity.NewEnvironmentCredential(&azidentity.EnvironmentCredentialOptions{ClientOptions: options, DisableInstanceDiscovery: named})
	case asWorkload:
		return azidentity.NewWorkloadIdentityCredential(&azidentity.WorkloadIdentityCredentialOptions{ClientOptions: options, DisableInstanceDiscovery: named})
	default:
		return azidentity.NewDefaultAzureCredential(&azidentity.DefaultAzureCredentialOptions{ClientOptions: options, DisableInstanceDiscovery: named})
	}
}

// token starts afresh each time, so that it finds a changed certificate, and no token that the
// store has rejected.
func (m method) token(ctx context.Context, client *http.Client) (httpstore.Issued[string], error) {
	identity, err := m.identity(client)
	var token azcore.AccessToken
	if err == nil {
		token, err = identity.GetToken(ctx, policy.TokenRequestOptions{Scopes: []string{scope}})
	}
	if err != nil {
		return httpstore.Issued[string]{}, httpstore.OneLine(err)
	}
	return httpstore.Issued[string]{Value: token.Token, Expires: token.ExpiresOn}, nil
}

// firstToken returns the credentials of an identity, once they have given a token.
func (m method) firstToken(ctx context.Context, client *http.Client, log *slog.Logger) (*httpstore.Credentials[string], error) {
	bounded := &http.Client{Transport: client.Transport, Timeout: httpstore.DefaultIssuerLimits.Request}
	c := &httpstore.Credentials[string]{
		Fetch:   func(ctx context.Context) (httpstore.Issued[string], error) { return m.token(ctx, bounded) },
		Service: "Azure",
		Source:  "Entra ID",
		Check:   string(m),
		Limits:  httpstore.DefaultIssuerLimits,
		Log:     log,
	}
	return c, c.First(ctx, "check "+string(m)+", or "+giveSecret)
}
