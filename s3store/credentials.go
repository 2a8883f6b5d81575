package s3store

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// credentials is the aws.CredentialsProvider that signs a store's requests.
type credentials = httpstore.Credentials[aws.Credentials]

func newCredentials(limits httpstore.IssuerLimits, log *slog.Logger) *credentials {
	return &credentials{
		Service: "S3",
		Source:  "a role or a credential_process",
		Check:   "the role or the program that they come from",
		Limits:  limits,
		Log:     cmp.Or(log, slog.New(slog.DiscardHandler)),
	}
}

// issuedBy gets credentials from the source that a configuration names.
func issuedBy(ctx context.Context, cfg aws.Config) (httpstore.Issued[aws.Credentials], error) {
	value, err := providerOf(cfg).Retrieve(ctx)
	issued := httpstore.Issued[aws.Credentials]{Value: value}
	if err != nil {
		return issued, errors.New(withoutOutput(err))
	}
	if value.CanExpire {
		issued.Expires = value.Expires
	}
	return issued, nil
}
