package retention

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file works out which retention a node is expired by.

// policies are the retentions that the agents have stored.
type policies struct {
	own    map[repo.NodeName]time.Duration
	damage map[repo.NodeName]error
	// longest and shortest are of the formation's members.
	longest, shortest time.Duration
	// counts has the greatest of each kind. Those of a node that has left may still be among them.
	counts repo.KeepCounts
}

// readPolicies reads each node's stored retention. A damaged one is noted, and is no error
// here.
func (o Options) readPolicies(ctx context.Context, f *catalog.Formation) (policies, error) {
	from := o.Formation
	if o.Policies.Repo != nil {
		from = o.Policies
	}
	p := policies{own: map[repo.NodeName]time.Duration{}, damage: map[repo.NodeName]error{}}
	workers := f.Workers()
	var changed time.Time
	left := map[*catalog.Node]repo.KeepCounts{}
	for _, n := range f.Nodes {
		policy, err := from.Node(n.Name).ReadPolicy(ctx)
		if errors.Is(err, repo.ErrDamaged) {
			p.damage[n.Name] = err
			continue
		} else if err != nil {
			return p, fmt.Errorf("node %s: %w", n.Name, err)
		}
		retention := policy.Retention()
		p.own[n.Name] = retention
		if !f.IsMember(n, workers) {
			left[n] = policy.Keep
			continue
		}
		changed = clock.Later(changed, policy.Since)
		p.longest = max(p.longest, retention)
		p.counts = p.counts.Max(policy.Keep)
		if retention != 0 {
			p.shortest = min(cmp.Or(p.shortest, retention), retention)
		}
	}
	// Removing a node is not asking for fewer backups, so its counts hold until a member's are changed.
	for n, counts := range left {
		if !changed.After(lastHeardOf(n)) {
			p.counts = p.counts.Max(counts)
		}
	}
	return p, nil
}

// lastHeardOf returns where a node's archive ends, or when it was retired if that is later.
func lastHeardOf(n *catalog.Node) time.Time {
	last, _ := n.SharedWindow().Last()
	if n.Retired != nil {
		return clock.Later(last.To, n.Retired.Time)
	}
	return last.To
}

// errOwnAgent means that a node's agent is of the first release, which stores no retention.
// Only that agent knows what it keeps.
var errOwnAgent = errors.New("its agent has stored no retention, so expiry is left to that agent; upgrade and start it, or pass --retention")

// choose returns the retention for a node, and what the user should know of that.
// A node that has left is needed for as long as any member's window reaches back.
func (p policies) choose(node repo.NodeName, asked time.Duration, departed, hasAgent bool) (retention time.Duration, note string, err error) {
	stored := p.own[node]
	if departed {
		stored = cmp.Or(p.longest, stored)
	}
	switch {
	case asked != 0 && asked < stored:
		return asked, fmt.Sprintf("--retention %s is shorter than the %s that the agent keeps, so moments in between are given up",
			human.Length(asked), human.Length(stored)), nil
	case asked != 0:
		return asked, "", nil
	case stored != 0:
		return stored, "", nil
	case p.damage[node] != nil:
		return 0, "", fmt.Errorf("%w; nothing of it is expired until its agent is started with --retention, or this is run with it", p.damage[node])
	case hasAgent:
		return 0, "", errOwnAgent
	case p.longest != 0:
		return p.longest, "it has no stored retention, so it goes by the longest of the other nodes", nil
	}
	return repo.DefaultRetention, "no agent has stored a retention for it, so it goes by the default", nil
}
