package recovery

import (
	"errors"
	"fmt"
	"net/url"
	"os/exec"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// RemoteCommand is the command that another host runs to rebuild a node.
const RemoteCommand = "remote-node"

// Host is another machine, and where on it nodes go.
type Host struct {
	User string `json:"User"`
	Name string `json:"Name"`
	Port string `json:"Port"`
	// Dir is empty for the same directory as on this host.
	Dir string `json:"Dir"`
}

// ParseHost reads ssh://[user@]host[:port][/directory].
func ParseHost(text string) (Host, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "ssh" || u.Hostname() == "" || u.RawQuery != "" || u.Fragment != "" {
		return Host{}, errors.New("a host is written ssh://[user@]host[:port][/directory]")
	}
	if _, ok := u.User.Password(); ok {
		return Host{}, errors.New("a host must not hold a password; use an ssh key")
	}
	h := Host{User: u.User.Username(), Name: u.Hostname(), Port: u.Port(), Dir: strings.TrimSuffix(u.Path, "/")}
	return h, h.check()
}

// check refuses a name that ssh would take for an option.
func (h Host) check() error {
	if h.Name == "" || strings.HasPrefix(h.Name, "-") {
		return fmt.Errorf("%q is not a host's name", h.Name)
	}
	return nil
}

func (h Host) String() string {
	u := url.URL{Scheme: "ssh", Host: h.Name, Path: h.Dir}
	if strings.Contains(h.Name, ":") {
		u.Host = "[" + h.Name + "]"
	}
	if h.Port != "" {
		u.Host += ":" + h.Port
	}
	if h.User != "" {
		u.User = url.User(h.User)
	}
	return u.String()
}

// Connector says how to start Tidemark on another host, and what to tell it.
type Connector struct {
	// SSH is the ssh program and its options.
	SSH []string `json:"SSH"`
	// Program is tidemark's path on the other host. If it is empty, Self and then the PATH are tried.
	Program string `json:"Program"`
	// Self is tidemark's path on this host.
	Self string `json:"Self"`

	// Access is passed to Serve's opener on the other host. It goes through the
	// connection, never on a command line.
	Access []byte `json:"-"`
}

// command returns the ssh command that runs RemoteCommand on a host.
func (c Connector) command(h Host) *exec.Cmd {
	// The keepalives end a session whose host has gone away.
	args := append(append([]string{}, c.SSH[1:]...), "-T", "-o", "BatchMode=yes", "-o", "ServerAliveInterval=15", "-o", "ConnectTimeout=30")
	if h.User != "" {
		args = append(args, "-l", h.User)
	}
	if h.Port != "" {
		args = append(args, "-p", h.Port)
	}
	script := "exec " + pg.ShellQuote(c.Program) + " " + RemoteCommand
	if c.Program == "" && c.Self == "" {
		script = "exec tidemark " + RemoteCommand
	} else if c.Program == "" {
		script = fmt.Sprintf("test -x %[1]s && exec %[1]s %[2]s; exec tidemark %[2]s", pg.ShellQuote(c.Self), RemoteCommand)
	}
	return exec.Command(c.SSH[0], append(args, "--", h.Name, script)...) //nolint:noctx // it must outlive a cancelled step, to clean up
}
