package harness

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
)

// SSH is an sshd that stands in for another host, on a loopback address of its own.
type SSH struct {
	Address string
	URL     string // for --host, to which a directory is added
	Command string // for --ssh-command
}

// StartSSH starts an sshd that lets the current user in with a new key.
func StartSSH(l *Lab) SSH {
	l.Helper()
	const sshd, address = "/usr/sbin/sshd", "127.0.0.2"
	if _, err := os.Stat(sshd); err != nil {
		SkipLoudly(l, "recovery to other hosts needs the openssh-server package")
	}
	me, err := user.Current()
	Check(l, err)
	dir, port := l.Path("ssh"), FreePorts(1)
	Check(l, os.Mkdir(dir, 0o700))
	_ = os.MkdirAll("/run/sshd", 0o755) // which it needs when run as root
	for _, key := range []string{"host", "user"} {
		Check(l, exec.Command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", filepath.Join(dir, key)).Run())
	}
	Check(l, os.WriteFile(dir+"/sshd_config", fmt.Appendf(nil,
		"ListenAddress %s:%d\nHostKey %[3]s/host\nAuthorizedKeysFile %[3]s/user.pub\nPidFile none\nStrictModes no\nPasswordAuthentication no\nUsePAM %[4]s\nSetEnv AWS_EC2_METADATA_DISABLED=true HOME=%[3]s\n",
		address, port, dir, map[bool]string{true: "yes", false: "no"}[me.Uid == "0"]), 0o600))
	server := l.Launch(exec.Command(sshd, "-D", "-e", "-f", dir+"/sshd_config"))
	Eventually(l, "sshd", func() bool {
		if server.Ended() {
			l.Fatalf("%s", server)
		}
		conn, err := net.Dial("tcp", fmt.Sprint(address, ":", port))
		return err == nil && conn.Close() == nil
	})
	return SSH{
		Address: address, URL: fmt.Sprintf("ssh://%s@%s:%d", me.Username, address, port),
		Command: fmt.Sprintf("ssh -F /dev/null -i %s/user -o UserKnownHostsFile=/dev/null -o StrictHostKeyChecking=no -o LogLevel=ERROR", dir),
	}
}
