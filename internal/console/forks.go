package console

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/lifecycle"
)

// othersPatience keeps a slow repository from holding up the progress of the
// forks that are recorded here.
const othersPatience = time.Second

type forkList struct {
	Forks []lifecycle.Fork `json:"forks"`
	Notes []string         `json:"notes,omitempty"`
}

// known returns the formation's forks, here and elsewhere, oldest first.
func (c *console) known(ctx context.Context) forkList {
	ctx, cancel := context.WithTimeout(ctx, othersPatience)
	defer cancel()
	published, err := c.published.get(ctx, func(ctx context.Context) ([]lifecycle.Fork, error) {
		return lifecycle.WithOthers(ctx, c.formation, nil)
	})
	// An answer that comes late is shown the next time.
	_, _ = c.inspected.get(ctx, c.inspectFilling)
	list := forkList{Forks: c.Forks.List(c.ours)}
	if err != nil {
		list.Notes = []string{"the repository is slow or failing, so forks made on other hosts may be missing or out of date"}
	}
	for _, f := range published {
		if !slices.ContainsFunc(list.Forks, func(own lifecycle.Fork) bool { return own.ID == f.ID }) {
			list.Forks = append(list.Forks, f)
		}
	}
	slices.SortStableFunc(list.Forks, func(a, b lifecycle.Fork) int { return a.Created.Compare(b.Created) })
	return list
}

// inspectFilling asks the other hosts of the forks that are filling how far they are.
func (c *console) inspectFilling(ctx context.Context) (none struct{}, failures error) {
	for _, f := range c.Forks.List(c.ours) {
		if f.Filling() && !f.Stopped {
			_, err := c.Forks.Inspect(ctx, f.ID)
			failures = errors.Join(failures, err)
		}
	}
	return none, failures
}

func (c *console) find(r *http.Request) (lifecycle.Fork, error) {
	f, err := lifecycle.Find(c.known(r.Context()).Forks, r.PathValue("name"))
	if err != nil && !errors.Is(err, lifecycle.ErrNoFork) {
		return f, refuse(http.StatusConflict, "%v", err)
	}
	return f, err
}

func (c *console) listForks(w http.ResponseWriter, r *http.Request) error {
	return reply(w, http.StatusOK, c.known(r.Context()))
}

func (c *console) getFork(w http.ResponseWriter, r *http.Request) error {
	f, err := c.find(r)
	if err != nil {
		return err
	}
	return reply(w, http.StatusOK, f)
}

func (c *console) deleteFork(w http.ResponseWriter, r *http.Request) error {
	f, err := c.find(r)
	if err != nil {
		return err
	}
	if f.Elsewhere {
		return refuse(http.StatusConflict, "fork %s was made by %s on %s; delete it there", f.Name, f.Owner.User, f.Owner.Host)
	}
	// Closing the page must not leave a fork half deleted.
	if f, err = c.Forks.Delete(context.WithoutCancel(r.Context()), f.ID, "deleted from the console"); err != nil {
		return err
	}
	c.tidy()
	c.Log.Info("deleted", "fork", f.Name)
	return reply(w, http.StatusOK, f)
}
