package integration

import (
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// The names of databases and of prepared transactions are stored in the encoding
// of the database in which they were given, and read from any other.
func TestNamesInAnotherEncoding(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main", "max_prepared_transactions = 1")
	s.SQL("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'")
	s.On("latin").SQL(`CREATE DATABASE U&"caf\00E9"`, "BEGIN", "CREATE TABLE pending ()", `PREPARE TRANSACTION E'd\351j\340'`)
	l.Backup(s)

	c := l.Recover("fork", "--to", "latest", "--set", "client_encoding=UTF8")
	if prepared := c.Nodes[0].Prepared; len(prepared) != 1 {
		t.Errorf("it reports %q as prepared", prepared)
	}
	c.Main().On("latin").SQL(`COMMIT PREPARED E'd\351j\340'`, "TABLE pending")
	c.Main().On("caf\xe9").Want("SELECT 1", "1")
}

// Disabling the subscription is a commit, and no standby can confirm it.
func TestDetachingWaitsForNoStandby(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.SQL("CREATE SUBSCRIPTION feed CONNECTION 'host=/nonexistent' PUBLICATION feed WITH (connect = false)")
	l.Backup(s)

	c := l.Recover("fork", "--to", "latest", "--set", "synchronous_standby_names=absent")
	c.Main().Want("SELECT subslotname IS NULL, current_setting('synchronous_standby_names') FROM pg_subscription", "t|absent")
}
