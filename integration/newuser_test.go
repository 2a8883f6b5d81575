package integration

import (
	"errors"
	"fmt"
	"net"
	"reflect"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// This file tests what a new user meets first.

func TestAFormationIsRecoverableRightAfterItsLastFirstBackup(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	first, second := l.Server("first"), l.Server("second")
	for _, s := range []*harness.Server{first, second} {
		l.AwaitLive(s.Name, l.Agent(s, "--ship-interval", "1h"))
	}
	harness.Eventually(t, "a window that has both nodes", func() bool {
		now := l.Status()
		return now.Latest != nil && !now.Latest.Before(*now.Nodes[1].Earliest)
	})

	kept := l.Backup(second, "--keep", "30d")
	listed := harness.Decode[struct {
		Backups []struct {
			Node string
			status.Backup
		}
	}](l.Must("backups", "--json")).Backups
	if len(listed) != 3 || listed[0].Node != "first" || !reflect.DeepEqual(listed[2].Backup, kept) {
		t.Errorf("the backups are %+v", listed)
	}
	if text := l.Must("backups", "--node", "second").Stdout(); strings.Contains(text, "first") || !strings.Contains(text, "usable, kept until") {
		t.Errorf("the list is\n%s", text)
	}
	l.Fails(1, "no node", "backups", "--node", "third")
}

func TestLibpqKeywordsInTheSource(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	source := fmt.Sprintf("host=db.invalid hostaddr=127.0.0.1 port=%d user=postgres keepalives=1 keepalives_idle=30 tcp_user_timeout=9000 gssencmode=disable "+
		"ssl_min_protocol_version=TLSv1.2 sslcompression=0 load_balance_hosts=disable client_encoding=auto fallback_application_name=nightly", s.Port)
	l.AwaitLive("main", l.Agent(s, "--source", source))
	s.Want("SELECT count(*) > 0 FROM pg_stat_replication WHERE application_name = 'nightly'", "t")
	l.Fails(2, "no GSSAPI", "backup", "--source", source+" gssencmode=require")
}

func TestAPoolerIsNamed(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			backend := pgproto3.NewBackend(conn, conn)
			_, _ = backend.ReceiveStartupMessage()
			backend.Send(&pgproto3.ErrorResponse{Severity: "FATAL", Code: "08P01", Message: "unsupported startup parameter: replication"})
			_ = errors.Join(backend.Flush(), conn.Close())
		}
	}()
	l = l.With("TIDEMARK_SOURCE=postgres://postgres@" + listener.Addr().String() + "?sslmode=disable")
	if f := finding(l, "connection"); !strings.Contains(f.Message, "PgBouncer") || !strings.Contains(f.Fix, "own host and port") {
		t.Errorf("doctor says %+v", f)
	}
}

func TestAKeyIsTheServiceUsers(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	key := l.Path("key")
	l.Must("key", "generate", "--out", key)
	if !harness.User.Can(t.Context(), "-r", key) {
		t.Errorf("%s cannot read it", harness.User.Name)
	}
	l.Fails(2, "larger than 64 MiB", "fork", "--plan", "/dev/zero", "--dry-run")
	l.Fails(1, "larger than 1 MiB", "status", "--passphrase-file", "/dev/zero")
}
