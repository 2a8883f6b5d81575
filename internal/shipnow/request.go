// Package shipnow reaches the agents through the repository: it asks them to ship, and
// tells from their answers whether their servers are alive.
package shipnow

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// Request is a wait for nodes to be covered up to the moment at which it was
// made. It does not depend on any node's clock.
type Request struct {
	// Written is false when the repository may only be read. The agents then
	// answer at their next ship interval.
	Written bool

	// Made is no earlier than when the request was made, on the store's clock.
	Made time.Time

	// Enough, if set, accepts a head that is not an answer.
	Enough func(catalog.Head) bool

	formation repo.Formation

	mu sync.Mutex
	// tokens has the token of this request, and those of the later ones that have been seen.
	tokens map[string]bool
}

// NewRequest asks a formation's agents to ship what their nodes have.
func NewRequest(ctx context.Context, f repo.Formation) (*Request, error) {
	made := time.Now()
	token := repo.NewID()
	err := f.Request().Set(ctx, repo.Request{Token: token})
	if err != nil && !errors.Is(err, store.ErrDenied) {
		return nil, fmt.Errorf("ask the agents to ship: %w", err)
	}
	_, after := f.Repo.Clock().Bounds(made)
	return &Request{Written: err == nil, formation: f, Made: after, tokens: map[string]bool{token: true}}, nil
}

// Unasked returns a request that is not written, as for a repository that may only be read.
func Unasked(f repo.Formation) *Request {
	_, now := f.Repo.Clock().Bounds(time.Now())
	return &Request{formation: f, Made: now}
}

// Await waits for a node's answer, which is the last mark of the returned head. About once a
// second it calls check, if that is not nil, which can end the wait by returning an error.
func (r *Request) Await(ctx context.Context, name repo.NodeName, check func(head catalog.Head, waited time.Duration) error) (catalog.Head, error) {
	start := time.Now()
	var checked time.Time
	for {
		head, err := catalog.ReadHead(ctx, r.formation.Node(name))
		if err != nil {
			return head, err
		}
		if answered, err := r.answeredBy(ctx, head); err != nil || answered {
			return head, err
		}
		if time.Since(checked) > time.Second {
			checked = time.Now()
			if check != nil {
				if err := check(head, time.Since(start)); err != nil {
					return head, err
				}
			}
		}
		if err := clock.Sleep(ctx, min(20*time.Millisecond+time.Since(start)/20, time.Second)); err != nil {
			return head, err
		}
	}
}

// answeredBy reports whether a head's last mark was made after the request. A written
// request knows that by its token, and any other by the store's clock.
func (r *Request) answeredBy(ctx context.Context, head catalog.Head) (bool, error) {
	mark, ok := head.Journal.LastMark()
	if !ok {
		return false, nil
	}
	if r.Enough != nil && r.Enough(head) {
		return true, nil
	}
	if !r.Written {
		return mark.Time.Add(-mark.Offset.Max).After(r.Made), nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.tokens[mark.Request] {
		// Someone else's request may have replaced this one before the agent
		// looked. It is later, so an answer to it will do.
		latest, _, err := r.formation.Request().Get(ctx)
		if err != nil {
			return false, err
		}
		r.tokens[latest.Token] = true
	}
	return r.tokens[mark.Request], nil
}
