package tidemark

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// DropsOptions narrow the list of losses.
type DropsOptions struct {
	// Since is where the search starts. Zero means the start of the window.
	Since time.Time
	// Name, if set, leaves only what has that name, or is in a table, schema or database that has it.
	Name string
	// MinRows is the fewest rows of one table for which a delete or an update is listed.
	// Zero means 1,000. Up to that, one that hit most of a small table is listed too.
	MinRows int64
	// Wait is how long the agents get to ship their newest WAL first. Zero means 15
	// seconds. With a negative value they are not asked.
	Wait time.Duration
}

// Drop is one loss: its Kind, the Label of what was lost, and the Node, XID and Time of
// the transaction.
type Drop = drops.Event

// Drops is what a search has found.
type Drops struct {
	// Events are the losses, oldest first.
	Events []Drop `json:"drops"`
	// Notes say what the search could not see.
	Notes []string `json:"notes,omitempty"`
	// Window is the formation's latest window, or nil if it has none.
	Window *Period `json:"-"`
}

// Drops lists what was dropped, truncated, or deleted or updated in bulk. BeforeDrop and
// BeforeXID recover to just before any of it.
func (r *Repository) Drops(ctx context.Context, o DropsOptions) (*Drops, error) {
	if o.MinRows < 0 {
		return nil, usage.Option("min-rows", errors.New("it is negative"))
	}
	formation, err := r.access().Formation(ctx)
	if err != nil {
		return nil, err
	}
	if o.Wait >= 0 {
		shipnow.Flush(ctx, formation, cmp.Or(o.Wait, 15*time.Second))
	}
	f, err := catalog.LoadFormation(ctx, formation)
	if err != nil {
		return nil, err
	}
	report, err := catalog.DespiteExpiry(ctx, f, func() (drops.Report, error) {
		return drops.Find(ctx, f, drops.Options{Since: o.Since, Name: o.Name, MinRows: cmp.Or(o.MinRows, wal.BulkRows)})
	})
	if err != nil {
		return nil, err
	}
	found := &Drops{Events: report.Events, Notes: report.Notes}
	if window, ok := f.Window(nil).Last(); ok {
		found.Window = &window
	}
	return found, nil
}
