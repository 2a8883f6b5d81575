package s3store

import (
	"context"
	"fmt"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// credentials signs a store's requests with what the SDK's chain has found.
type credentials struct {
	cache aws.CredentialsProvider
}

// Retrieve implements aws.CredentialsProvider.
func (c credentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	value, err := c.cache.Retrieve(ctx)
	if err != nil {
		return value, &renewalError{err.Error()}
	}
	return value, nil
}

// renewalError is a failure to replace credentials that have run out. It keeps
// only the text, since the issuer's codes and statuses would pass for the store's.
type renewalError struct{ reason string }

func (e *renewalError) Error() string {
	return fmt.Sprintf("cannot renew the S3 credentials (%s); check the role or the program that they come from", e.reason)
}
