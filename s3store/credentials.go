package s3store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// issuerLimits bound the wait for credentials. The SDK asks for them without the
// caller's deadline, so an issuer that never answers would stop all use of the store.
type issuerLimits struct {
	// request limits one request to a service that issues credentials.
	request time.Duration
	// warning is how long the wait lasts before it is logged.
	warning time.Duration
	// total limits the whole chain of providers, with any credential_process.
	total time.Duration
}

var defaultIssuerLimits = issuerLimits{request: 10 * time.Second, warning: 5 * time.Second, total: 30 * time.Second}

// renewAhead is how long before they expire credentials are replaced, at most.
const renewAhead = 5 * time.Minute

// credentials signs a store's requests. It gets new ones in the background before the
// old ones expire, so that a slow issuer holds nothing up. It stands in for the SDK's
// cache, in which every later call waits for a first one that hangs.
type credentials struct {
	fetch  func(context.Context) (aws.Credentials, error)
	limits issuerLimits
	log    *slog.Logger

	mu      sync.Mutex
	current aws.Credentials
	// rejected is set once the store has refused the current credentials.
	rejected bool
	// due is when to get new credentials, if the current ones expire.
	due time.Time
	// renewal is nil unless one is under way.
	renewal *renewal
}

// renewal is one attempt to get credentials. Its value and err are set before done is closed.
type renewal struct {
	done  chan struct{}
	value aws.Credentials
	err   error
}

// Retrieve implements aws.CredentialsProvider.
func (c *credentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	c.mu.Lock()
	current := c.current
	usable := current.HasKeys() && !current.Expired() && !c.rejected
	if c.renewal == nil && (!usable || current.CanExpire && time.Now().After(c.due)) {
		c.renewal = &renewal{done: make(chan struct{})}
		go c.renew(context.WithoutCancel(ctx), c.renewal)
	}
	r := c.renewal
	c.mu.Unlock()
	if usable {
		return current, nil
	}
	select {
	case <-ctx.Done():
		return aws.Credentials{}, &renewalError{"their issuer has not answered yet"}
	case <-r.done:
		return r.value, r.err
	}
}

// renew carries out a renewal, and sets when the next is due.
func (c *credentials) renew(ctx context.Context, r *renewal) {
	defer close(r.done)
	value, err := c.fetchInTime(ctx)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.renewal = nil
	if err == nil {
		r.value = value
		c.current = value
		c.rejected = false
	} else {
		r.err = &renewalError{withoutOutput(err)}
		if c.current.HasKeys() {
			c.log.Warn("cannot renew the S3 credentials; trying again", "reason", withoutOutput(err))
		}
	}
	// An issuer may hand out the same ones until they have nearly expired.
	left := time.Until(c.current.Expires)
	c.due = time.Now().Add(max(left-renewAhead, left/2))
}

// fetchInTime gets credentials. It stops waiting at the deadline, even if the fetch goes on.
func (c *credentials) fetchInTime(ctx context.Context) (aws.Credentials, error) {
	ctx, cancel := context.WithTimeout(ctx, c.limits.total)
	defer cancel()
	slow := time.AfterFunc(c.limits.warning, func() {
		c.log.Warn("still waiting for S3 credentials, from a role or a credential_process", "giving_up_after", c.limits.total)
	})
	defer slow.Stop()

	fetched := make(chan renewal, 1)
	go func() {
		value, err := c.fetch(ctx)
		fetched <- renewal{value: value, err: err}
	}()
	select {
	case r := <-fetched:
		if ctx.Err() == nil {
			return r.value, r.err
		}
	case <-ctx.Done():
	}
	return aws.Credentials{}, fmt.Errorf("the role or credential_process gave none within %s", c.limits.total)
}

// reject has the next request look for credentials again, and reports whether these
// were temporary. The store judges their expiry later than this host, and by its own clock.
func (c *credentials) reject() (temporary bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rejected = true
	return c.current.CanExpire
}

// renewalError is a failure to get credentials. It keeps only the text, since the
// issuer's codes and statuses would pass for the store's.
type renewalError struct{ reason string }

func (e *renewalError) Error() string {
	return fmt.Sprintf("cannot renew the S3 credentials (%s); check the role or the program that they come from", e.reason)
}

func (*renewalError) Unwrap() error { return store.ErrNoCredentials }

// first gets the credentials with which a command starts.
func (c *credentials) first(ctx context.Context) error {
	_, err := c.Retrieve(ctx)
	var failed *renewalError
	if errors.As(err, &failed) {
		return fmt.Errorf("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE (%s)", failed.reason)
	}
	return err
}
