package agent

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/monitor"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/retention"
)

// storePolicy puts the agent's retention in the repository, and returns it. An
// agent that is given none goes on with the stored one, so that leaving the option
// out never shortens the window.
func (t *term) storePolicy(ctx context.Context) (time.Duration, error) {
	old, err := t.node.ReadPolicy(ctx)
	if errors.Is(err, repo.ErrDamaged) && t.Retention != 0 {
		err = nil
	}
	stored := old.Retention()
	wanted := cmp.Or(t.Retention, stored, repo.DefaultRetention).Round(time.Millisecond)
	keep := t.Keep.Or(old.Keep)
	keepChanged := keep.String() != old.Keep.String()
	if err != nil || wanted == stored && !keepChanged {
		return wanted, err
	}
	policy := repo.Policy{Seconds: wanted.Seconds(), Keep: keep, Since: t.node.Repo.Clock().Now(), Actor: audit.Self()}
	if err := t.node.Policy().Set(ctx, policy); err != nil {
		return wanted, err
	}
	if wanted < stored {
		t.Log.Warn("--retention is shorter than the stored one, which it replaces; moments in between are given up",
			"was", human.Length(stored), "now", human.Length(wanted))
	}
	if keep.Max(old.Keep).String() != keep.String() {
		t.Log.Warn("fewer backups are to be kept than was stored; the oldest are given up unless another node asks for them",
			"was", old.Keep.String(), "now", keep.String())
	}
	if keepChanged {
		audit.Of(t.node.Formation, "", t.Log).Record(ctx, repo.ActionRetention, string(t.Node), "keeps %s", keep)
	}
	if stored != 0 && wanted != stored {
		audit.Of(t.node.Formation, "", t.Log).Record(ctx, repo.ActionRetention, string(t.Node),
			"changed from %s to %s", human.Length(stored), human.Length(wanted))
	}
	return wanted, nil
}

// expire deletes what the window does not need from one copy, which is the repository or a
// mirror. It always goes by the retention that is stored in the repository.
func (t *term) expire(ctx context.Context, f repo.Formation) {
	var reports []retention.Report
	_, err := t.storePolicy(ctx)
	if err == nil {
		reports, err = retention.Expire(ctx, retention.Options{Formation: f, Policies: t.node.Formation, Node: t.Node, Log: t.Log})
	}
	if err != nil && ctx.Err() == nil {
		t.failures[monitor.Expire].Add(1)
		t.Log.Error("expiry failed; it is tried again later", "repository", f.Repo.String(), "error", err)
	}
	for _, r := range reports {
		if len(r.Backups) > 0 {
			t.Log.Info("expired", "of", r.Node, "repository", f.Repo.String(), "backups", len(r.Backups), "freed", progress.Bytes(r.Bytes))
		}
		for _, note := range r.Notes {
			t.Log.Warn(note, "of", r.Node)
		}
	}
}
