package integration

import (
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// A new database is written file by file in the order of its template's
// pg_class, which may itself come after the files that it tells of.
func TestDropsInACopyOfARewrittenTemplate(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.On("template1").SQL("VACUUM FULL pg_namespace", "VACUUM FULL pg_class")
	l.Protect(s)
	s.SQL("CREATE DATABASE shop")
	s.On("shop").SQL("CREATE TABLE orders ()", "DROP TABLE orders")
	wantDrops(l, listDrops(l), "shop DROP TABLE public.orders")
}
