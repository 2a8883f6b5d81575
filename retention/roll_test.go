package retention_test

import (
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/retention"
)

func TestANodeThatIsDeletedWholeIsMissed(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	// The first release kept no roll, so expiry makes it.
	c.Delete(c.keys("/roll/")...)
	c.run(2, unset)
	c.Delete(c.keys("/nodes/node1/")...)
	c.expire(unset)

	const said = "all of node node1 has been deleted"
	if damage := c.damage(c.Formation); len(damage) != 1 || !strings.Contains(damage[0].Reason, said) {
		t.Errorf("verify finds %+v", damage)
	}
	if s := c.status(c.Formation); s.Latest != nil || !strings.Contains(s.Problems[0], said) {
		t.Errorf("status shows %+v", s)
	}
	for _, moment := range []target.Target{target.Latest{}, target.AtTime{Time: c.backups[1][0].Finished}} {
		if p, err := c.plan(c.Formation, moment); err == nil || !strings.Contains(err.Error(), said) {
			t.Errorf("%v is planned as %+v, %v", moment, p, err)
		}
	}

	c.Must(retention.Retire(t.Context(), c.Formation, "node1", false))
	if p, err := c.plan(c.Formation, target.Latest{}); err != nil || len(p.Nodes) != 1 || len(c.damage(c.Formation)) > 0 {
		t.Errorf("once it is retired, the plan is %+v, %v", p, err)
	}
}
