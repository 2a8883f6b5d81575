package console

import (
	"context"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/target"
)

func (c *console) createFork(w http.ResponseWriter, r *http.Request) error {
	if c.Dir == "" {
		return refuse(http.StatusForbidden, "this console has nowhere to put a fork; start it with --dir")
	}
	q, err := readRequest(w, r)
	if err != nil {
		return err
	}
	order, err := q.order(c.Order)
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	order.Access = c.access
	o := &order.Options
	o.Dir = filepath.Join(c.Dir, o.Name)
	// Either of these would put files outside the directory.
	o.Hosts = nil
	o.Tablespaces = nil
	switch t := o.Target.(type) {
	case target.AtTime:
		if err := c.checkTime(r.Context(), t.Time); err != nil {
			return err
		}
	case target.BeforeXID:
		t.Since = c.drops.last().reach(drops.Query{XID: t.XID, Node: t.Node, Timeline: o.Timeline})
		o.Target = t
	}
	f, err := c.start(context.WithoutCancel(r.Context()), order)
	if err != nil {
		return err
	}
	c.Log.Info("making", "fork", f.Name, "target", f.Target)
	w.Header().Set("Location", "/api/forks/"+f.Name)
	return reply(w, http.StatusAccepted, f)
}

// checkTime refuses a time that cannot be recovered. It reads the window afresh, since the caller
// may have seen a later one than the console has.
func (c *console) checkTime(ctx context.Context, t time.Time) error {
	f, err := catalog.SkimFormation(ctx, c.formation)
	if err != nil {
		return unreadable(err)
	}
	windows, err := plan.Window(ctx, f, plan.Scope{})
	if err != nil {
		return unreadable(err)
	}
	if windows.Contains(t) {
		return nil
	}
	advice := "nor can any other time, and `tidemark status` says why"
	if len(windows) > 0 {
		var spans []string
		for _, p := range windows {
			spans = append(spans, "from "+plan.Stamp(p.From)+" to "+plan.Stamp(p.To))
		}
		advice = "choose a time in the window, " + strings.Join(spans, " or ")
	}
	outside := refuse(http.StatusUnprocessableEntity, "%s cannot be recovered; %s", plan.Stamp(t), advice)
	outside.Windows = append(catalog.Periods{}, windows...)
	return outside
}

// start hands the fork to a process of its own, which outlives the console.
func (c *console) start(ctx context.Context, order lifecycle.Order) (lifecycle.Fork, error) {
	c.placing.Lock()
	defer c.placing.Unlock()
	if err := claim(order.Options.Dir); err != nil {
		return lifecycle.Fork{}, err
	}
	var f lifecycle.Fork
	job, err := c.Forks.Create(ctx, order)
	if err == nil {
		f, err = job.Detach(ctx)
	}
	if err != nil {
		c.release(order.Options.Name, c.Forks.List(c.ours))
	}
	return f, err
}
