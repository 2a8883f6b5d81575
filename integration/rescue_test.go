package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/doctor"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file tests that the data comes back whatever the source's configuration is.

// wantDifference returns the difference of a kind that names something.
func wantDifference(l *harness.Lab, c *harness.Copy, kind restore.DifferenceKind, name string) restore.Difference {
	l.Helper()
	for _, d := range c.Nodes[0].Differences {
		if d.Kind == kind && (slices.Contains(d.Names, name) || d.Database == name) && slices.Contains(c.Nodes[0].Notes, d.Message) {
			return d
		}
	}
	l.Fatalf("no difference of the kind %s names %s, among %+v", kind, name, c.Nodes[0].Differences)
	return restore.Difference{}
}

// asOwner runs a query through a copy's own connection string, as the user who runs its server.
func asOwner(s *harness.Server, query string) string {
	return strings.TrimSpace(s.Tool("psql", "-XAt", "-c", query, s.DSN))
}

// wantOwnerOnly checks that a copy admits its owner on the socket, and nobody by TCP.
func wantOwnerOnly(l *harness.Lab, c *harness.Copy) {
	l.Helper()
	wantDifference(l, c, restore.AccessDiffers, "pg_hba.conf")
	stranger := *c.Main()
	stranger.DSN = pg.URL("127.0.0.1", stranger.Port, "postgres", "postgres")
	if _, err := stranger.Try("SELECT"); pg.Code(err) != "28000" || asOwner(c.Main(), "SELECT count(*) > 0 FROM ledger") != "t" {
		l.Errorf("by TCP the copy answers %v", err)
	}
}

// copyLibrary puts a library that loads without any setting where the test can remove it again.
func copyLibrary(l *harness.Lab, s *harness.Server, name string) string {
	l.Helper()
	code, err := os.ReadFile(filepath.Join(s.LibDir(), "tcn.so"))
	harness.Check(l, err)
	path := filepath.Join(l.Mkdir("libraries"), name+".so")
	harness.Check(l, harness.User.WriteFile(path, code))
	return path
}

func reload(s *harness.Server) {
	before := s.SQL("SELECT pg_conf_load_time()")
	s.SQL("SELECT pg_reload_conf()")
	s.Await(fmt.Sprintf("SELECT pg_conf_load_time() > '%s'", before), "t")
}

func TestMistakesInTheConfigurationAreSetAside(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	testMistakes(l, proofServer(l))
}

func testMistakes(l *harness.Lab, s *harness.Server) {
	gone, broken, session := copyLibrary(l, s, "gone"), copyLibrary(l, s, "broken"), copyLibrary(l, s, "session")
	s.Restart("work_mem = 9MB", "shared_preload_libraries = 'auto_explain, "+gone+", "+broken+"'", "session_preload_libraries = '"+session+"'")
	s.SQL("CREATE ROLE reader LOGIN", "ALTER ROLE reader SET session_preload_libraries = '"+gone+"', '"+broken+"'",
		"CREATE FUNCTION notify() RETURNS trigger LANGUAGE c AS '"+gone+"', 'triggered_change_notification'")
	s.Enter(100)
	agent := l.Protect(s)[0]
	if f := finding(l.With("TIDEMARK_SOURCE="+s.DSN), "configuration"); f.Level != doctor.OK {
		l.Errorf("before any mistake, doctor says %+v", f)
	}

	s.Append("postgresql.conf", "work_mem = lots", "no_such_setting = 1", "lc_monetary = 'xx_YY.UTF-8'", "primary_conninfo = host=a password=hunter2",
		"include 'postgresql.conf'", "shared_buffers = 4TB", "logging_collector = on", "log_directory = 'PG_VERSION/log'", "max_wal_senders = 0", "wal_level = logical")
	agent.AwaitLog("would not start again")
	harness.Eventually(l, "status to tell", func() bool { return len(l.Node("main").Problems) > 0 })
	if f := finding(l.With("TIDEMARK_SOURCE="+s.DSN), "configuration"); f.Level != doctor.Failure || !strings.Contains(f.Message, "postgresql.conf, line") {
		l.Errorf("doctor says %+v", f)
	}
	l.Backup(s)
	want := s.Ledger()
	agent.Stop()
	s.Stop()
	harness.Check(l, errors.Join(os.Remove(gone), os.WriteFile(broken, []byte("no code"), 0), os.WriteFile(session, []byte("no code"), 0)))

	if plan := l.Must("fork", "--to", "latest", "--dry-run").Stdout(); !strings.Contains(plan, "gone.so is left out") || !strings.Contains(plan, "whatever uses these libraries") {
		l.Errorf("the plan is\n%s", plan)
	}
	for _, options := range [][]string{{"fork", "--to", "latest"}, {"restore", "--no-start"}} {
		c := l.Recover(options...)
		if c.State == recovery.Stopped {
			c.Main().Start()
		}
		c.Main().WantLedger(want)
		c.Main().Want("SELECT count(*) FROM ledger WHERE pg_xact_commit_timestamp(xmin) IS NULL", "0")
		c.Main().Want("SELECT current_setting('work_mem'), current_setting('shared_preload_libraries')", "9MB|auto_explain")
		for _, name := range []string{"work_mem", "no_such_setting", "lc_monetary", "shared_buffers", "log_directory"} {
			wantDifference(l, c, restore.SettingDiffers, name)
		}
		for _, library := range []string{gone, broken, session} {
			wantDifference(l, c, restore.LibraryMissing, library)
		}
		c.Main().DSN = strings.Replace(c.Main().DSN, "postgres@", "reader@", 1)
		c.Main().Want("SELECT current_user", "reader")
		if strings.Contains(c.Process.String(), "hunter2") {
			l.Errorf("a password is printed: %s", c.Process)
		}
		c.Remove()
	}
}

func TestAccessIsNeverWiderForWhatIsSetAside(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*harness.Lab, *harness.Server){
		"a rule": func(_ *harness.Lab, s *harness.Server) { s.Append("pg_hba.conf", "host all all 10.1.0.0/33 reject") },
		"a list": func(_ *harness.Lab, s *harness.Server) { s.Append("pg_hba.conf", "host all @gone all reject") },
		"a group": func(_ *harness.Lab, s *harness.Server) {
			s.Append("postgresql.conf", "unix_socket_group = 'no_such_group'")
		},
		"a guard": func(l *harness.Lab, s *harness.Server) {
			library := copyLibrary(l, s, "sepgsql")
			s.Restart("shared_preload_libraries = '" + library + "'")
			harness.Check(l, os.Remove(library))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			s := proofServer(l, "unix_socket_permissions = 0770")
			s.Enter(10)
			spoil(l, s)
			l.Backup(s)
			c := l.Recover("fork", "--to", "latest")
			if name == "a group" { // which the source never had in force
				wantDifference(l, c, restore.SettingDiffers, "unix_socket_group")
				c.Main().Want("SHOW unix_socket_permissions", "0770")
				return
			}
			wantOwnerOnly(l, c)
		})
	}
}

func TestSettingsAreThoseOfTheTarget(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	s.SQL("ALTER SYSTEM SET temp_buffers = '11MB'", "CREATE ROLE leaver LOGIN")
	reload(s)
	l.AwaitLive("main", l.Agent(s, "--ship-interval", "1h")) // so that only asking makes it look
	ask := func() { l.Must("drops") }
	const both = "SELECT current_setting('work_mem'), current_setting('temp_buffers')"

	first := s.Enter(1)
	s.SQL("ALTER SYSTEM SET work_mem = '77MB'", "ALTER SYSTEM RESET temp_buffers")
	reload(s)
	second := s.Enter(1)
	ask()
	rules, err := os.ReadFile(s.Dir + "/pg_hba.conf")
	harness.Check(t, err)
	harness.Check(t, harness.User.WriteFile(s.Dir+"/pg_hba.conf", append([]byte("host all leaver all reject\n"), rules...)))
	s.SQL("ALTER SYSTEM SET work_mem = '88MB'", "SELECT pg_create_physical_replication_slot('standby1')")
	reload(s)

	now := l.Recover("fork")
	now.Main().Want(both, "88MB|8MB")
	wantDifference(l, now, restore.SlotGone, "standby1")
	now.Main().SQL("ALTER SYSTEM RESET work_mem")
	reload(now.Main())
	now.Main().Want("SHOW work_mem", "4MB")
	now.Main().DSN = strings.Replace(now.Main().DSN, "postgres@", "leaver@", 1)
	if _, err := now.Main().Try("SELECT"); pg.Code(err) != "28000" {
		t.Errorf("a role that the source had shut out gets %v", err)
	}
	l.At(first).Main().Want(both, "4MB|11MB")
	l.At(second).Main().Want(both, "77MB|8MB")

	// A record that is damaged is reported, and a recovery says what it goes without.
	for _, key := range l.Keys("/configurations/") {
		harness.Check(t, os.WriteFile(key, []byte("spoilt"), 0o600))
	}
	l.Fails(1, "damaged objects", "verify")
	if c := l.At(second); !strings.Contains(c.Process.Stderr(), "may be from before the target") {
		t.Errorf("%s", c.Process)
	}
}

func TestAReplayIsKeptWhenALaterStepFails(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	servers := bank(t, l, 0, 0)
	l.Protect(servers...)
	load := transfers(t, servers)
	load.Await(50)
	dir := l.Path("copy")
	l.Fails(1, "the replayed data is kept in", "fork", "--name", "copy", "--dir", dir, "--set", "node1:shared_preload_libraries=no_such_library")
	load.Stop()
	for _, node := range []string{"node0", "node1"} {
		if pid, _ := pg.Postmaster(filepath.Join(dir, node)); pid != 0 {
			t.Errorf("%s still runs", node)
		}
	}
	l.Must("forks", "reconcile")

	behind, proxy := l.Proxied()
	proxy.Set(func(r *http.Request) harness.Fault {
		if harness.Reads(r, "/data/") && harness.Reads(r, "/000000") {
			t.Errorf("it downloads %s again", r.URL.Path)
		}
		return harness.Pass
	})
	c := behind.Recover("fork", "--name", "copy", "--dir", dir)
	wantConserved(t, c)
	if !strings.Contains(c.Process.Stderr(), "goes on from there") {
		t.Errorf("it does not say that its moment is the earlier run's: %s", c.Process)
	}
	l.Must("forks", "delete", "copy", "--yes")
	if _, err := os.Stat(dir); err == nil {
		t.Error("the directory is still there")
	}
}

// A restore to the latest moment must not make do with a replay that the archive has passed.
func TestAKeptReplayIsOnlyUsedForItsOwnMoment(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	dir := l.Path("pg")
	failing := []string{"restore", "--force", "--dir", dir, "--set", "shared_preload_libraries=no_such_library"}
	l.Fails(1, "is kept", failing...)
	s.Enter(10)
	agent.Stop()
	if p := l.Fails(1, "is kept", failing...); strings.Contains(p.Stderr(), "an earlier run") {
		t.Errorf("%s", p)
	}
	want := s.Ledger()
	s.Destroy()
	c := l.Recover("restore", "--dir", dir)
	c.Main().WantLedger(want)
	if !strings.Contains(c.Process.Stderr(), "an earlier run") {
		t.Errorf("%s", c.Process)
	}
	s = c.Main()
	l.AwaitLive("main", l.Agent(s))
	s.Enter(10)
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

func TestRevocationListsStayWithTheirAuthority(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s, dir := proofServer(l), l.Mkdir("tls")
	cert, key, list := authority(t)
	for name, content := range map[string][]byte{"c.pem": cert, "k.pem": key, "list.pem": list} {
		harness.Check(t, harness.User.WriteFile(filepath.Join(dir, name), content))
	}
	harness.Check(t, os.Symlink("list.pem", filepath.Join(dir, "0123abcd.r0")))
	s.SQL("CREATE ROLE bare LOGIN REPLICATION")
	harness.Check(t, harness.User.WriteFile(s.Dir+"/ca.pem", cert))
	s.Restart("ssl = on", "ssl_cert_file = '"+dir+"/c.pem'", "ssl_key_file = '"+dir+"/k.pem'", "ssl_ca_file = 'ca.pem'", "ssl_crl_dir = '"+dir+"'")

	l.Backup(s)
	l.Recover("fork", "--to", "latest").Main().Want("SELECT pg_read_file(current_setting('ssl_crl_dir') || '/0123abcd.r0')", string(list))

	// This role cannot read the lists, and the authority is in the data directory.
	l.Backup(s, "--source", strings.Replace(s.DSN, "postgres@", "bare@", 1))
	c := l.Recover("fork", "--to", "latest")
	c.Main().Want("SHOW ssl_ca_file", "")
	wantDifference(l, c, restore.AccessDiffers, "ssl_ca_file")

	// The same list keeps Tidemark from a server whose certificate is on it.
	l.Fails(1, "is revoked", "backup", "--source", s.DSN+"?sslmode=require&sslcrl="+dir+"/list.pem")
}

// authority returns a certificate with its key, and a list by which it revokes itself.
func authority(t *testing.T) (cert, key, list []byte) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	harness.Check(t, err)
	now := time.Now()
	template := &x509.Certificate{
		SerialNumber: big.NewInt(7), Subject: pkix.Name{CommonName: "db"}, SubjectKeyId: []byte{1}, NotBefore: now.Add(-time.Hour), NotAfter: now.Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCRLSign | x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	cert, errCert := x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private)
	key, errKey := x509.MarshalPKCS8PrivateKey(private)
	list, errList := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), ThisUpdate: now, NextUpdate: now.Add(time.Hour),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: template.SerialNumber, RevocationTime: now}},
	}, template, private)
	harness.Check(t, errors.Join(errCert, errKey, errList))
	encode := func(kind string, der []byte) []byte { return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}) }
	return encode("CERTIFICATE", cert), encode("PRIVATE KEY", key), encode("X509 CRL", list)
}

func TestASecondRunKnowsWhatTheFirstChanged(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--wal-segsize=64"}, Settings: []string{"min_wal_size = 128MB", "max_wal_size = 1GB"}})
	s.CreateLedger()
	s.Enter(1)
	s.SQL("CREATE ROLE masked LOGIN", "ALTER ROLE masked SET session_preload_libraries = anon",
		"CREATE DATABASE legacy", "UPDATE pg_database SET datcollate = 'xx_YY.UTF-8' WHERE datname = 'legacy'")
	l.Backup(s)
	dir := l.Path("copy")
	l.Fails(1, "is kept", "fork", "--to", "latest", "--dir", dir, "--set", "shared_preload_libraries=no_such_library")
	c := l.Recover("fork", "--to", "latest", "--dir", dir, "--reindex")
	wantOwnerOnly(l, c)
	wantDifference(l, c, restore.LibraryMissing, "anon")
	if allowed := asOwner(c.Main(), "SELECT datallowconn FROM pg_database WHERE datname = 'legacy'"); allowed != "t" {
		t.Error("the database is still shut")
	}
}

func TestAStandbySetsAsideWhatItCannotStartWith(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l, "max_connections = 150")
	s.Append("postgresql.conf", "logging_collector = on", "log_directory = 'PG_VERSION/log'")
	l.Protect(s)
	c := l.Recover("restore", "--standby", "--pgdata", l.Path("standby"))
	c.Main().Want("SELECT pg_is_in_recovery(), current_setting('max_connections')", "t|150")
	wantDifference(l, c, restore.SettingDiffers, "log_directory")
}
