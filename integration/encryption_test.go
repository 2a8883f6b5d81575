package integration

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

func generateKey(l *harness.Lab) (file, id string) {
	l.Helper()
	file = l.Path("key")
	return file, harness.Decode[struct{ ID string }](l.Must("key", "generate", "--out", file, "--json")).ID
}

func TestEncryptedRepository(t *testing.T) {
	t.Parallel()
	plain := harness.New(t, harness.OnS3)
	host := harness.StartSSH(plain)
	key, id := generateKey(plain)
	plain.Fails(1, "exists", "key", "generate", "--out", key)
	l := plain.With("TIDEMARK_KEY_FILE=" + key)
	s := l.Server("main", "cluster_name = 'Zq7secretSetting'")
	s.CreateLedger()
	s.SQL(`CREATE TABLE "Zq7secretTable" AS SELECT 'Zq7secretRow' AS body`)
	agent := l.Protect(s)[0]
	s.SQL(`INSERT INTO "Zq7secretTable" VALUES ('Zq7secretWAL')`, `DROP TABLE "Zq7secretTable"`)
	s.Enter(100)
	c := l.Recover("pitr", "--before-drop", "Zq7secretTable", "--host", "main="+host.URL+l.Path("far"), "--ssh-command", host.Command)
	c.Main().Want(`SELECT count(*) FROM "Zq7secretTable"`, "2")
	agent.Stop()
	for _, path := range l.Keys("") {
		data, err := os.ReadFile(path)
		harness.Check(t, err)
		// Even compressed, the first of each of these would stand in the clear.
		for _, word := range []string{"Zq7secret", "pg_class", `{"stored"`, `{"generation"`, `{"packs"`, "postgres", "AGE-SECRET"} {
			if bytes.Contains(data, []byte(word)) {
				t.Errorf("%s has %q in the clear", path, word)
			}
		}
	}

	other, otherID := generateKey(plain)
	before := harness.Snapshot(t, l.Objects)
	for _, command := range [][]string{{"status"}, {"agent", "--source", s.DSN}, {"backup", "--source", s.DSN}, {"fork", "--dir", l.Path("copy")}, {"expire"}} {
		plain.Fails(1, "is encrypted, and no key was given", command...)
		plain.Fails(1, "wrong key: key "+otherID, append(command, "--key-file", other)...)
	}
	plain.Fails(200, "no key was given", "wal-fetch", "000000010000000000000001", l.Path("segment"))
	plain.Fails(2, "it is empty", "backup", "--source", s.DSN, "--key-file", "")
	plain.Fails(1, "not a key file", "status", "--key-file", s.Dir+"/postgresql.conf")
	if !maps.Equal(before, harness.Snapshot(t, l.Objects)) {
		t.Fatal("something was written without the key")
	}

	phrase := l.Path("phrase")
	harness.Check(t, os.WriteFile(phrase, []byte("correct horse\r\n"), 0o600))
	l.Must("key", "add", "--new-key-file", other)
	l.Must("key", "add", "--new-passphrase-file", phrase)
	l.Fails(1, "the one in use", "key", "remove", id)
	plain.Must("key", "remove", id, "--key-file", other)
	l.Fails(1, "wrong key", "status")
	for path, sum := range harness.Snapshot(t, l.Objects) {
		if sum != before[path] && !strings.HasSuffix(path, ".json") {
			t.Errorf("a change of keys rewrote %s", path)
		}
	}
	plain.Must("verify", "--deep", "--key-file", other)
	harness.Check(t, os.Remove(l.Objects+"/tidemark.spare.json"))
	plain.Fails(1, "1 damaged object", "verify", "--key-file", other)
	plain.With("TIDEMARK_KEY_FILE=" + other).Backup(s)
	plain.Must("verify", "--key-file", other)
	plain.Must("fork", "--to", "latest", "--passphrase", "correct horse", "--name", "detached", "--detach", "--dir", l.Path("copy"))
	copied := *s
	copied.DSN = forkStatus(plain, "detached", "--wait").Nodes[0].DSN
	copied.WantLedger(s.Ledger())

	open := l.Path("open")
	plain.Must("backup", "--repo", open, "--source", s.DSN)
	plain.Fails(1, "is not encrypted", "backup", "--repo", open, "--source", s.DSN, "--key-file", other)
}

func TestRestorePrintsALineThatProtectsItAgain(t *testing.T) {
	t.Parallel()
	plain := harness.New(t, harness.OnS3)
	key, _ := generateKey(plain)
	l := plain.With("TIDEMARK_KEY_FILE=" + key)
	s := l.Server("main")
	l.Backup(s)
	s.Destroy()
	_, line, _ := strings.Cut(l.Must("restore", "--dir", l.Path("restored")).Stdout(), "protect:")
	line, _, _ = strings.Cut(line, "\n")
	cmd := exec.Command("bash", "-c", "exec "+line)
	cmd.Env = append(harness.AWSEnv("http://127.0.0.1:1"), "PATH="+filepath.Dir(harness.Binary(t)))
	l.AwaitLive("main", l.Launch(cmd))
}
