package lifecycle

import (
	"encoding/json"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/restore"
)

// Order asks for a fork.
type Order struct {
	Kind    Kind
	Access  *access.Access
	Options recovery.Options

	// TTL, unless it is zero, is the time after which the fork is deleted.
	TTL time.Duration
	// Limit is how many of the parent's forks may be made at once. Past it, the order
	// is refused, or with Wait takes the next turn.
	Limit int
	Wait  bool
}

// storedOrder is an Order in a record: all that another process needs to make the fork.
// It holds no secret of the repository's.
type storedOrder struct {
	Kind Kind `json:"kind"`
	// Target describes the target for people. The one that counts is in Options.
	Target  string          `json:"target"`
	Options storedOptions   `json:"options"`
	Access  json.RawMessage `json:"access"`
	TTL     time.Duration   `json:"ttl"`
	Limit   int             `json:"limit"`
	Wait    bool            `json:"wait"`
}

// storedOptions are a recovery's options in a record, in a form that also reads the records of the
// first release.
type storedOptions struct {
	recovery.Options
	// StoredTarget is zero in a record of the first release, whose ReleasedOptions count
	// instead. A saved plan is kept in their Saved by every release.
	StoredTarget target.Stored `json:"StoredTarget,omitzero"`
	recovery.ReleasedOptions
	// Connect is how a deletion reaches the fork's other hosts.
	Connect recovery.Connector `json:"Connect"`

	// The first release also wrote these, and nothing reads them.
	ID              string           `json:"ID,omitempty"`
	DryRun          bool             `json:"DryRun,omitempty"`
	Resume          *plan.Plan       `json:"Resume,omitempty"`
	ReleasedStandby *restore.Standby `json:"Standby,omitempty"`
}

// unreadableTarget is given to the first release as the name of a restore point, so that it
// refuses a newer record and does not take its target for the latest moment.
const unreadableTarget = "(a target that only a newer tidemark can read)"

func storeOrder(order Order, connect recovery.Connector) (storedOrder, error) {
	options := storedOptions{Options: order.Options, Connect: connect}
	if saved := order.Options.SavedPlan(); saved != nil {
		options.Saved = saved
		options.StoredTarget = target.Stored{Kind: plan.Saved{}.Kind()}
	} else {
		var err error
		if options.StoredTarget, err = target.Store(order.Options.Target); err != nil {
			return storedOrder{}, err
		}
		options.Request.Point = unreadableTarget
	}
	return storedOrder{
		Kind:    order.Kind,
		Target:  order.Options.Target.String(),
		Options: options,
		Access:  order.Access.Encode(),
		TTL:     order.TTL,
		Limit:   order.Limit,
		Wait:    order.Wait,
	}, nil
}

// load returns the options that were stored.
func (s storedOptions) load() (recovery.Options, error) {
	o := s.Options
	var err error
	switch s.StoredTarget.Kind {
	case "":
		o = s.AddTo(o)
		o.SSH = s.Connect.SSH
		o.RemoteProgram = s.Connect.Program
	case plan.Saved{}.Kind():
		o.Target = plan.Saved{Plan: s.Saved}
	default:
		o.Target, err = s.StoredTarget.Target()
	}
	return o, err
}
