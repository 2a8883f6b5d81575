package httpstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// IssuerLimits bound the wait for credentials. They are asked for without the caller's
// deadline, so an issuer that never answers would stop all use of the store.
type IssuerLimits struct {
	// Request limits one request to a service that issues credentials.
	Request time.Duration
	// Warning is how long the wait lasts before it is logged.
	Warning time.Duration
	// Total limits a whole attempt, with any program that it runs.
	Total time.Duration
}

// DefaultIssuerLimits are those that every store has outside tests.
var DefaultIssuerLimits = IssuerLimits{Request: 10 * time.Second, Warning: 5 * time.Second, Total: 30 * time.Second}

// renewAhead is how long before they expire credentials are replaced, at most.
const renewAhead = 5 * time.Minute

// Issued is credentials as their issuer has given them.
type Issued[T any] struct {
	Value T
	// Expires is zero if they never do.
	Expires time.Time
}

// Credentials keeps a store's credentials. It gets new ones in the background before the
// old ones expire, so that a slow issuer holds nothing up. It stands in for the SDKs'
// caches, in which every later call waits for a first one that hangs.
type Credentials[T any] struct {
	// Fetch gets new credentials. The text of its error is shown, so it must hold no secret.
	Fetch func(context.Context) (Issued[T], error)
	// Service, Source and Check are for messages: whose credentials these are, where they
	// come from, and what to check when none come.
	Service, Source, Check string
	Limits                 IssuerLimits
	Log                    *slog.Logger

	mu sync.Mutex
	// current is nil until the first have come.
	current *Issued[T]
	// rejected is set once the store has refused the current credentials.
	rejected bool
	// due is when to get new credentials, if the current ones expire.
	due time.Time
	// renewal is nil unless one is under way.
	renewal *renewal[T]
}

// renewal is one attempt to get credentials. Its value and err are set before done is closed.
type renewal[T any] struct {
	done   chan struct{}
	issued Issued[T]
	err    error
}

// Retrieve returns credentials for a request. Its error is a RenewalError.
func (c *Credentials[T]) Retrieve(ctx context.Context) (T, error) {
	c.mu.Lock()
	current := c.current
	// The monotonic clock stands still while a host sleeps, so the wall clock is used.
	now := time.Now().Round(0)
	usable := current != nil && !c.rejected && (!c.temporary() || current.Expires.After(now))
	if c.renewal == nil && (!usable || c.temporary() && now.After(c.due)) {
		c.renewal = &renewal[T]{done: make(chan struct{})}
		go c.renew(context.WithoutCancel(ctx), c.renewal)
	}
	r := c.renewal
	c.mu.Unlock()
	if usable {
		return current.Value, nil
	}
	select {
	case <-ctx.Done():
		var none T
		return none, c.failure("their issuer has not answered yet")
	case <-r.done:
		return r.issued.Value, r.err
	}
}

// temporary reports whether there are credentials that expire. The caller holds c.mu.
func (c *Credentials[T]) temporary() bool { return c.current != nil && !c.current.Expires.IsZero() }

// renew carries out a renewal, and sets when the next is due.
func (c *Credentials[T]) renew(ctx context.Context, r *renewal[T]) {
	defer close(r.done)
	issued, err := c.fetchInTime(ctx)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.renewal = nil
	if err == nil {
		r.issued = issued
		c.current = &issued
		c.rejected = false
	} else {
		r.err = c.failure(err.Error())
		if c.current != nil {
			c.Log.Warn("cannot renew the "+c.Service+" credentials; trying again", "reason", err.Error())
		}
	}
	if c.temporary() {
		// An issuer may hand out the same ones until they have nearly expired.
		left := time.Until(c.current.Expires)
		c.due = time.Now().Add(max(left-renewAhead, left/2))
	}
}

// fetchInTime gets credentials. It stops waiting at the deadline, even if the fetch goes on.
func (c *Credentials[T]) fetchInTime(ctx context.Context) (Issued[T], error) {
	ctx, cancel := context.WithTimeout(ctx, c.Limits.Total)
	defer cancel()
	slow := time.AfterFunc(c.Limits.Warning, func() {
		c.Log.Warn("still waiting for "+c.Service+" credentials, from "+c.Source, "giving_up_after", c.Limits.Total)
	})
	defer slow.Stop()

	fetch := c.Fetch
	fetched := make(chan renewal[T], 1)
	go func() {
		issued, err := fetch(ctx)
		fetched <- renewal[T]{issued: issued, err: err}
	}()
	select {
	case r := <-fetched:
		if ctx.Err() == nil {
			return r.issued, r.err
		}
	case <-ctx.Done():
	}
	return Issued[T]{}, fmt.Errorf("%s gave none within %s", c.Source, c.Limits.Total)
}

// Reject has the next request look for credentials again, and reports whether these
// were temporary. The store judges their expiry later than this host, and by its own clock.
func (c *Credentials[T]) Reject() (temporary bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rejected = true
	return c.temporary()
}

// First gets the credentials with which a command starts. The advice says how to give some.
func (c *Credentials[T]) First(ctx context.Context, advice string) error {
	_, err := c.Retrieve(ctx)
	var failed *RenewalError
	if errors.As(err, &failed) {
		return fmt.Errorf("no %s credentials: %s (%s)", c.Service, advice, failed.reason)
	}
	return err
}

func (c *Credentials[T]) failure(reason string) error {
	return &RenewalError{service: c.Service, reason: reason, check: c.Check}
}

// RenewalError is a failure to get credentials. It keeps only the text, since the
// issuer's codes and statuses would pass for the store's.
type RenewalError struct{ service, reason, check string }

func (e *RenewalError) Error() string {
	return fmt.Sprintf("cannot renew the %s credentials (%s); check %s", e.service, e.reason, e.check)
}

func (*RenewalError) Unwrap() error { return store.ErrNoCredentials }

// OneLine makes a library's error fit to print, without the rules that it draws between its parts.
func OneLine(err error) error {
	words := slices.DeleteFunc(strings.Fields(err.Error()), func(word string) bool { return strings.HasPrefix(word, "-----") })
	return errors.New(Reason(strings.Join(words, " "), ""))
}
