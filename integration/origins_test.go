package integration

import (
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// The WAL does not tell that the limit on replication origins was raised.
func TestMoreOriginsThanTheBackupHasRoomFor(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	l.Protect(s)
	standby := l.Recover("restore", "--standby", "--pgdata", l.Path("standby")).Main()
	limit := "max_replication_slots"
	if s.Version >= 18 {
		limit = "max_active_replication_origins"
	}
	s.Restart(limit + " = 20")
	s.SQL("SELECT pg_replication_origin_create('o' || n) FROM generate_series(1, 12) n",
		"SELECT pg_replication_origin_advance(roname, '1/0') FROM pg_replication_origin", "CREATE TABLE afterwards ()")

	c := l.Recover("fork")
	c.Main().Want("SELECT count(*) FROM pg_replication_origin_status WHERE remote_lsn = '1/0'", "12")
	standby.Await("SELECT count(*) FROM pg_replication_origin_status WHERE remote_lsn = '1/0'", "12")
}
