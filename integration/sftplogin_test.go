package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// loggedIn is what `status` says once it has reached an empty place.
const loggedIn = "no repository at sftp://"

func sftpFile(l *harness.Lab, path string) string {
	l.Helper()
	text, err := os.ReadFile(path)
	harness.Check(l, err)
	return string(text)
}

func sftpKey(l *harness.Lab, kind, passphrase string) string {
	l.Helper()
	path := l.Path(kind)
	l.Keygen("-t", kind, "-N", passphrase, "-f", path)
	return path
}

func TestSFTPKnownHosts(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	ecdsa := sftpKey(l, "ecdsa", "")
	rsa := sftpKey(l, "rsa", "")
	authority := sftpKey(l, "ed25519", "")
	stranger := sftpKey(l, "ed25519", "")
	l.Keygen("-s", authority, "-h", "-I", "server", "-n", "127.0.0.2", ecdsa+".pub")
	server := harness.StartSSH(l, "HostKey "+ecdsa, "HostKey "+rsa, "HostCertificate "+ecdsa+"-cert.pub")
	own := server.KnownHost(server.Dir + "/host.pub")
	known := l.Path("known")
	status := func(l *harness.Lab, says string) *harness.Process {
		l.Helper()
		return l.Fails(1, says, "status", "--repo", fmt.Sprintf("%s?identity=%s/user&known-hosts=%s", server.Place(l.Repo), server.Dir, known))
	}

	// The line that the error gives is the one to add.
	_, line, _ := strings.Cut(status(l, "is not a known host").Stderr(), known+": ")
	harness.Check(t, os.WriteFile(known, []byte(line), 0o600))
	status(l, loggedIn)
	l.Keygen("-H", "-f", known)
	if hashed := sftpFile(l, known); !strings.HasPrefix(hashed, "|1|") {
		t.Fatalf("the file is not hashed: %s", hashed)
	}
	status(l, loggedIn)

	for name, c := range map[string]struct{ file, says string }{
		"only ed25519":                 {own, loggedIn},
		"only ecdsa":                   {server.KnownHost(ecdsa + ".pub"), loggedIn},
		"only rsa":                     {server.KnownHost(rsa + ".pub"), loggedIn},
		"an old key and the new":       {server.KnownHost(stranger+".pub") + own, loggedIn},
		"an authority":                 {"@cert-authority " + server.KnownHost(authority+".pub"), loggedIn},
		"another authority":            {"@cert-authority " + server.KnownHost(stranger+".pub"), "certificate of [127.0.0.2]"},
		"another authority, and a key": {"@cert-authority " + server.KnownHost(stranger+".pub") + server.KnownHost(ecdsa+".pub"), loggedIn},
		"another port":                 {"127.0.0.2 " + sftpFile(l, server.Dir+"/host.pub"), "is not a known host"},
		"another key":                  {"# first\n" + server.KnownHost(stranger+".pub"), "replace line 2 of " + known},
		"revoked":                      {own + "@revoked " + own, "is revoked by " + known + ":2"},
		"a revoked authority":          {"@cert-authority " + server.KnownHost(authority+".pub") + "@revoked " + server.KnownHost(authority+".pub"), "is revoked"},
		"a broken line":                {own + "host ssh-ed25519\n", known + ":2"},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Check(t, os.WriteFile(known, []byte(c.file), 0o600))
			status(l.In(t), c.says)
		})
	}
}

func TestSFTPCredentials(t *testing.T) {
	t.Parallel()
	const passphrase = "open sesame"
	l := harness.New(t, harness.OnDisk)
	authority := sftpKey(l, "ed25519", "")
	locked := sftpKey(l, "ed25519", passphrase)
	certified := sftpKey(l, "ecdsa", "")
	server := harness.StartSSH(l, "TrustedUserCAKeys "+authority+".pub")
	accepted := sftpFile(l, server.Dir+"/user.pub") + sftpFile(l, locked+".pub")
	harness.Check(t, os.WriteFile(server.Dir+"/user.pub", []byte(accepted), 0o600))
	harness.Check(t, os.Mkdir(l.Dir+"/.ssh", 0o700))
	harness.Check(t, os.Link(server.Dir+"/known_hosts", l.Dir+"/.ssh/known_hosts"))
	status := func(l *harness.Lab, query, says string) {
		l.Helper()
		if p := l.Fails(1, says, "status", "--repo", server.Place(l.Repo)+query); strings.Contains(p.Stderr(), "sesame") {
			l.Errorf("it shows the passphrase: %s", p)
		}
	}

	status(l, "", "found no key to use in "+l.Dir+"/.ssh")
	status(l, "?identity=missing", l.Dir+"/missing: no such file")
	status(l, "?identity="+locked+".pub", "not its .pub file")
	status(l, "?identity="+certified, "offered "+certified)
	l.Keygen("-s", authority, "-I", "agent", "-n", server.User, certified+".pub")
	status(l, "?identity="+certified, loggedIn)

	status(l, "?identity="+locked, "has a passphrase; put that in TIDEMARK_SFTP_KEY_PASSPHRASE")
	status(l.With("TIDEMARK_SFTP_KEY_PASSPHRASE=shut sesame"), "?identity="+locked, "does not open")
	status(l.With("TIDEMARK_SFTP_KEY_PASSPHRASE="+passphrase), "?identity="+locked, loggedIn)

	socket := l.Path("agent")
	withAgent := l.With("SSH_AUTH_SOCK=" + socket)
	status(withAgent, "", "could not ask the ssh-agent")
	l.Launch(exec.Command("ssh-agent", "-D", "-a", socket))
	opened := l.Path("opened")
	harness.Check(t, os.WriteFile(opened, []byte(sftpFile(l, locked)), 0o600))
	l.Keygen("-p", "-P", passphrase, "-N", "", "-f", opened)
	harness.Eventually(t, "the ssh-agent", func() bool {
		add := exec.Command("ssh-add", opened)
		add.Env = withAgent.Env
		return add.Run() == nil
	})
	status(withAgent, "", loggedIn)
	status(withAgent, "?identity="+locked, loggedIn)

	// A default key that cannot be used does not stand in the way of the next.
	harness.Check(t, os.Link(locked, l.Dir+"/.ssh/id_ed25519"))
	status(l, "", "left out a key")
	harness.Check(t, os.Link(server.Dir+"/user", l.Dir+"/.ssh/id_rsa"))
	status(l, "", loggedIn)

	withPassword := strings.Replace(server.Place(l.Repo), "@", ":sesame@", 1)
	if p := l.Fails(2, "TIDEMARK_SFTP_PASSWORD", "status", "--json", "--repo", withPassword); strings.Contains(p.Stderr()+p.Stdout(), "sesame") {
		t.Errorf("it shows the password: %s", p)
	}
}
