package s3store

import (
	"context"
	"fmt"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// issuerTimeout limits one request for credentials. The SDK makes it without
// the caller's deadline and has every later call wait for it, so one that is
// never answered would stop the process's use of the store for good.
const issuerTimeout = 10 * time.Second

// credentials signs a store's requests with what the SDK's chain has found.
type credentials struct {
	cache     aws.CredentialsProvider
	temporary bool // they expire, and the chain can get others
}

// Retrieve implements aws.CredentialsProvider.
func (c credentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	value, err := c.cache.Retrieve(ctx)
	if err != nil {
		return value, &renewalError{err.Error()}
	}
	return value, nil
}

// discard has the next request get new credentials, and reports whether it can.
// The cache alone keeps most kinds to their last instant by this host's clock,
// and the store judges them later and by its own.
func (c credentials) discard() bool {
	cache, ok := c.cache.(*aws.CredentialsCache)
	if !ok || !c.temporary {
		return false
	}
	cache.Invalidate()
	return true
}

// renewalError is a failure to replace credentials that have run out. It keeps
// only the text, since the issuer's codes and statuses would pass for the store's.
type renewalError struct{ reason string }

func (e *renewalError) Error() string {
	return fmt.Sprintf("cannot renew the S3 credentials (%s); check the role or the program that they come from", e.reason)
}
