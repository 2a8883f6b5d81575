package recovery

import (
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file reads options in the form that the first release had. Its records of forks
// and the deprecated package fork still have it. Nothing new is added here.

// ReleasedOptions are the options whose form has changed since.
type ReleasedOptions struct {
	Request       ReleasedRequest                    `json:"Target,omitzero"`
	Now           bool                               `json:"Now,omitempty"`
	Before        *drops.Query                       `json:"Before,omitempty"`
	Saved         *plan.Plan                         `json:"Saved,omitempty"`
	SettingsLists map[repo.NodeName][]pgconf.Setting `json:"Settings,omitempty"`
}

// ReleasedRequest has a field for each kind of target. With none set, it means the latest moment.
type ReleasedRequest struct {
	Time     time.Time                   `json:"Time,omitzero"`
	Sooner   map[repo.NodeName]time.Time `json:"Sooner,omitempty"`
	Point    string                      `json:"Point,omitempty"`
	LSN      wal.LSN                     `json:"LSN,omitempty"`
	Node     repo.NodeName               `json:"Node,omitempty"`
	Before   []plan.Position             `json:"Before,omitempty"`
	Timeline wal.Timeline                `json:"Timeline,omitempty"`
	Only     repo.NodeName               `json:"Only,omitempty"`
	Without  catalog.LeftOut             `json:"Without,omitempty"`
	Avoid    []repo.BackupID             `json:"Avoid,omitempty"`
}

// AddTo returns options with the target, the scope and the settings taken from these.
func (old ReleasedOptions) AddTo(o Options) Options {
	o.Target = old.target()
	o.Without = old.Request.Without
	o.Timeline = old.Request.Timeline
	if old.Before != nil {
		o.Timeline = old.Before.Timeline
	}
	if o.Node == "" {
		o.Node = old.Request.Only
	}
	o.Settings = map[repo.NodeName]map[string]string{}
	for node, settings := range old.SettingsLists {
		o.Settings[node] = map[string]string{}
		for _, s := range settings {
			o.Settings[node][s.Name] = s.Value
		}
	}
	return o
}

func (old ReleasedOptions) target() target.Target {
	switch r := old.Request; {
	case old.Saved != nil:
		return plan.Saved{Plan: old.Saved}
	case old.Before != nil && old.Before.Name != "":
		return target.BeforeDrop{Name: old.Before.Name, Since: old.Before.Since, Node: old.Before.Node}
	case old.Before != nil:
		return target.BeforeXID{XID: old.Before.XID, Since: old.Before.Since, Node: old.Before.Node}
	case old.Now:
		return target.Now{}
	case len(r.Before) > 0:
		return plan.Before(r.Before)
	case r.Point != "":
		return target.AtRestorePoint{Name: r.Point}
	case r.LSN != 0:
		return target.BeforeLSN{LSN: r.LSN, Node: r.Node, OthersAt: r.Time}
	case len(r.Sooner) > 0:
		return plan.Present{Time: r.Time, Covered: r.Sooner}
	case !r.Time.IsZero():
		return target.AtTime{Time: r.Time}
	}
	return target.Latest{}
}
