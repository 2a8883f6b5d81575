package integration

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Unless the run is a full one, it has some of the scenarios, on the newest version and, if it is long, the oldest.
func TestVersions(t *testing.T) {
	t.Parallel()
	scenarios := map[string]func(*testing.T, *harness.Lab, func(...string) *harness.Server){
		"recoveries": func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			s := server("autovacuum = off")
			testTablespaces(l.With("TIDEMARK_COPY=protocol"), s)
			l.Backup(s, "--copy", "direct")
			testDrops(l, s)
		},
		"instant": func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testInstantReplay(l, server("autovacuum = off"))
		},
		"drops": func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testListing(l, server("max_prepared_transactions = 2"))
		},
		"only": func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testOnly(l, server("max_prepared_transactions = 2"))
		},
		"undo of objects": func(t *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testUndoCases(t, l, server(), objectCases)
		},
		"transfers": func(t *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testTransfersOn(t, l, server("max_prepared_transactions = 20"), server("max_prepared_transactions = 20"))
		},
	}
	if harness.Full() {
		scenarios["undo of rows"] = func(t *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testUndoCases(t, l, server(), rowCases)
		}
		scenarios["undo of a database"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testUndoDatabase(l, server())
		}
		scenarios["failovers"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) { testFailovers(l, server()) }
		scenarios["stalled writes"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testStalledWrites(l, server())
		}
		scenarios["objects"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) { testObjects(l, server()) }
		scenarios["mistakes"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) { testMistakes(l, server()) }
		scenarios["collations"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testCollations(l, server())
		}
		scenarios["locales"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) { testLocales(l, server()) }
		scenarios["quorum"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testWildcardQuorum(l, server())
		}
		scenarios["standby"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) { testStandby(l, server()) }
		scenarios["login"] = func(t *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			testLeastPrivileges(t, l, server())
		}
		scenarios["lost slot"] = func(_ *testing.T, l *harness.Lab, server func(...string) *harness.Server) {
			s := server()
			testLostSlot(l, s, l.Protect(s)[0])
		}
	}
	for version := wal.OldestVersion; version <= wal.NewestVersion; version++ {
		if wanted := harness.Full() || version == wal.NewestVersion || version == wal.OldestVersion && !testing.Short(); !wanted {
			continue
		}
		for name, scenario := range scenarios {
			t.Run(fmt.Sprint(version, "/", name), func(t *testing.T) {
				t.Parallel()
				l := harness.New(t, harness.OnS3)
				scenario(t, l, func(settings ...string) *harness.Server {
					s := l.ServerWith("main", harness.Setup{Version: version, Settings: settings})
					s.CreateLedger()
					return s
				})
			})
		}
	}
}

// testTransfersOn also creates and drops a table within a prepared transaction,
// which gives its records every optional part.
func testTransfersOn(t *testing.T, l *harness.Lab, servers ...*harness.Server) {
	t.Helper()
	for i, s := range servers {
		s.Name = fmt.Sprint("node", i)
		s.SQL(fmt.Sprintf("CREATE TABLE account AS SELECT n AS id, %d AS balance FROM generate_series(0, %d) n", opening, accounts))
	}
	servers[1].Skew = -time.Second
	servers[1].Restart()
	transfers(t, servers)
	l.Protect(servers...)
	servers[0].SQL("BEGIN; SAVEPOINT a; DROP TABLE ledger; CREATE TABLE other (); PREPARE TRANSACTION 'ddl'", "COMMIT PREPARED 'ddl'")
	c := l.Recover("fork")
	wantConserved(t, c)
	c.Servers[0].Want("SELECT to_regclass('ledger'), to_regclass('other')", "|other")
}

func TestVersionsThatAreTooOld(t *testing.T) {
	t.Parallel()
	if !harness.Full() {
		t.Skip("in the full run")
	}
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{Version: wal.OldestVersion - 1})
	l.Fails(1, "is PostgreSQL 13", "agent", "--source", s.DSN)
}

func TestLeastPrivileges(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	testLeastPrivileges(t, l, s)
}

// testLeastPrivileges has a role that may replicate and nothing else, by SCRAM
// over verified TLS, with its password in .pgpass.
func testLeastPrivileges(t *testing.T, l *harness.Lab, s *harness.Server) {
	t.Helper()
	if _, err := exec.LookPath("openssl"); err != nil {
		harness.SkipLoudly(t, "TLS needs the openssl program")
	}
	out, err := harness.User.Command(t.Context(), "openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", "/CN=db",
		"-addext", "subjectAltName=IP:127.0.0.1", "-keyout", s.Dir+"/server.key", "-out", s.Dir+"/server.crt").CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	s.SQL("CREATE ROLE backups LOGIN REPLICATION PASSWORD 'p:ss word'")
	harness.Check(t, harness.User.WriteFile(s.Dir+"/pg_hba.conf", []byte("hostssl replication backups 127.0.0.1/32 scram-sha-256\nhost all postgres 127.0.0.1/32 trust\n")))
	s.Restart("ssl = on")
	harness.Check(t, os.WriteFile(l.Dir+"/.pgpass", fmt.Appendf(nil, `127.0.0.1:%d:replication:backups:p\:ss word`, s.Port), 0o600))

	l = l.With("PGHOST=127.0.0.1", fmt.Sprint("PGPORT=", s.Port), "PGUSER=backups", "PGSSLMODE=verify-full", "PGSSLROOTCERT="+s.Dir+"/server.crt")
	l.AwaitLive("main", l.Start("agent"))
	s.Want("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_replication USING (pid)", "t")
	s.Enter(1)
	restored := l.Recover("fork").Main()
	restored.DSN = pg.URL("127.0.0.1", restored.Port, "postgres", "postgres")
	restored.WantLedger(s.Ledger())
	restored.Want("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()", "t")
}
