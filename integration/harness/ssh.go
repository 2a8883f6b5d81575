package harness

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

const sshd = "/usr/sbin/sshd"

// SSH is an sshd that stands in for another host, on a loopback address of its own.
type SSH struct {
	Address string
	Port    int
	User    string
	URL     string // for --host, to which a directory is added
	Command string // for --ssh-command
	// Dir has the keys "host" and "user", and a file "known_hosts" with the first.
	Dir string

	lab     *Lab
	process *Process
}

// StartSSH starts an sshd that lets the current user in with a new key. The settings are lines
// of sshd_config, and override the usual ones.
func StartSSH(l *Lab, settings ...string) *SSH {
	l.Helper()
	if _, err := os.Stat(sshd); err != nil {
		SkipLoudly(l, "other hosts and sftp:// need the openssh-server package")
	}
	me, err := user.Current()
	Check(l, err)
	s := &SSH{Address: "127.0.0.2", Port: FreePorts(1), User: me.Username, Dir: l.Path("ssh"), lab: l}
	s.URL = fmt.Sprintf("ssh://%s@%s:%d", s.User, s.Address, s.Port)
	s.Command = fmt.Sprintf("ssh -F /dev/null -i %s/user -o UserKnownHostsFile=/dev/null -o StrictHostKeyChecking=no -o LogLevel=ERROR", s.Dir)
	Check(l, os.Mkdir(s.Dir, 0o700))
	_ = os.MkdirAll("/run/sshd", 0o755) // which it needs when run as root
	for _, key := range []string{"host", "user"} {
		l.Keygen("-t", "ed25519", "-N", "", "-f", filepath.Join(s.Dir, key))
	}
	Check(l, os.WriteFile(s.Dir+"/known_hosts", []byte(s.KnownHost(s.Dir+"/host.pub")), 0o600))

	pam := "no"
	if me.Uid == "0" {
		pam = "yes"
	}
	config := slices.Concat(settings, []string{
		fmt.Sprintf("ListenAddress %s:%d", s.Address, s.Port), "HostKey " + s.Dir + "/host", "AuthorizedKeysFile " + s.Dir + "/user.pub",
		"PidFile none", "StrictModes no", "PasswordAuthentication no", "KbdInteractiveAuthentication no", "UsePAM " + pam, "MaxStartups 100",
		"SetEnv AWS_EC2_METADATA_DISABLED=true HOME=" + s.Dir,
	})
	if !slices.ContainsFunc(settings, func(line string) bool { return strings.HasPrefix(line, "Subsystem") }) {
		config = append(config, "Subsystem sftp internal-sftp")
	}
	Check(l, os.WriteFile(s.Dir+"/sshd_config", []byte(strings.Join(config, "\n")+"\n"), 0o600))
	s.Start()
	return s
}

// Keygen runs ssh-keygen.
func (l *Lab) Keygen(args ...string) {
	l.Helper()
	if out, err := exec.Command("ssh-keygen", append([]string{"-q"}, args...)...).CombinedOutput(); err != nil {
		l.Fatalf("ssh-keygen %q: %v: %s", args, err, out)
	}
}

// Start starts the server, and waits until it listens.
func (s *SSH) Start() {
	l := s.lab
	l.Helper()
	s.process = l.Launch(exec.Command(sshd, "-D", "-e", "-f", s.Dir+"/sshd_config"))
	l.Cleanup(s.Kill)
	Eventually(l, "sshd", func() bool {
		if s.process.Ended() {
			l.Fatalf("%s", s.process)
		}
		conn, err := net.Dial("tcp", fmt.Sprint(s.Address, ":", s.Port))
		return err == nil && conn.Close() == nil
	})
}

// Kill ends the server and its sessions at once, as a crash of its host would.
func (s *SSH) Kill() {
	s.process.Signal(syscall.SIGSTOP) // so that it starts no session meanwhile
	s.SignalSessions(syscall.SIGKILL)
	s.process.Kill()
}

// SignalSessions sends a signal to the processes that serve the present connections.
func (s *SSH) SignalSessions(signal syscall.Signal) {
	if s.process.Ended() {
		return
	}
	for _, pid := range descendants(s.process.PID()) {
		// What a session has started, such as a recovered server, is not the session.
		if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); strings.HasPrefix(string(name), "sshd") {
			_ = syscall.Kill(pid, signal)
		}
	}
}

func descendants(pid int) (all []int) {
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	for field := range strings.FieldsSeq(string(children)) {
		if child, err := strconv.Atoi(field); err == nil {
			all = slices.Concat(all, []int{child}, descendants(child))
		}
	}
	return all
}

// KnownHost returns the line of a known-hosts file that gives the server the public key in a file.
func (s *SSH) KnownHost(publicKey string) string {
	s.lab.Helper()
	key, err := os.ReadFile(publicKey)
	Check(s.lab, err)
	return fmt.Sprintf("[%s]:%d %s", s.Address, s.Port, key)
}

// Place returns the sftp:// URL of a directory, without settings.
func (s *SSH) Place(dir string) string {
	return fmt.Sprintf("sftp://%s@%s:%d%s", s.User, s.Address, s.Port, dir)
}

// Repo returns the sftp:// URL of a directory, with the settings that get a command in.
func (s *SSH) Repo(dir string) string {
	return fmt.Sprintf("%s?identity=%s/user&known-hosts=%[2]s/known_hosts", s.Place(dir), s.Dir)
}

// Lab returns the lab with its directory repository reached through the server.
func (s *SSH) Lab() *Lab {
	l := s.lab.With("TIDEMARK_REPO=" + s.Repo(s.lab.Objects))
	l.Repo = s.Repo(l.Objects)
	return l
}
