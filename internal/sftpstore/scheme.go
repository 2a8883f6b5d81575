package sftpstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// This file makes sftp:// a scheme that a repository's URL can have.

const (
	passwordVariable   = "TIDEMARK_SFTP_PASSWORD"
	passphraseVariable = "TIDEMARK_SFTP_KEY_PASSPHRASE"

	defaultPort = "22"
	maxURL      = 4096
)

func init() {
	store.Register(store.Scheme{
		Name:           "sftp",
		Example:        "sftp://user@host/path",
		Locate:         locate,
		Credentials:    []string{passwordVariable, passphraseVariable},
		HasCredentials: func() bool { return os.Getenv(passwordVariable) != "" || os.Getenv(passphraseVariable) != "" },
	})
}

// config is what a URL says.
type config struct {
	user string
	host string
	port string
	// path has no slash at either end. It starts with "~/" if it is under the user's home.
	path string

	// identity and knownHosts are absolute paths, or empty for the usual files.
	identity   string
	knownHosts string
}

// No error quotes the URL, since a password may be anywhere in one that is malformed.
var (
	errForm     = errors.New("write it as sftp://user@host/path, or as sftp://user@host:port/~/path with a port and a directory under the user's home")
	errPassword = errors.New("a URL cannot have a password, which `ps` and logs would show; put it in " + passwordVariable + ", and write any @ in a path as %40")

	hostPattern = regexp.MustCompile(`^[a-z0-9_][a-z0-9._-]*$`)
	// passwordPattern also matches a password with a slash in it, which a parser takes for a port and a path.
	passwordPattern = regexp.MustCompile(`^[^/]*:.*@`)
)

func locate(text string, _ store.Defaults) (store.Location, error) {
	c, err := parse(text)
	if err != nil {
		return store.Location{}, err
	}
	l := store.Location{
		Name: c.name(),
		URL:  c.name(),
		Open: func(context.Context, *slog.Logger) (store.Store, error) {
			return newRemote(c.name(), c.root(), c.dial), nil
		},
	}
	// A slash needs no escape in a query, and people read this one.
	if query := strings.ReplaceAll(c.settings().Query().Encode(), "%2F", "/"); query != "" {
		l.URL += "?" + query
		l.Flags = []string{"--repo", l.URL}
	}
	return l, nil
}

// settings returns the fields that a URL's query can set, by their names there.
func (c *config) settings() store.Settings {
	return store.Settings{"identity": &c.identity, "known-hosts": &c.knownHosts}
}

// parse reads sftp://[user@]host[:port]/path?name=value.
func parse(text string) (config, error) {
	if len(text) > maxURL {
		return config{}, fmt.Errorf("a URL may have at most %d bytes", maxURL)
	}
	if passwordPattern.MatchString(strings.TrimLeft(text[len("sftp:"):], "/")) {
		return config{}, errPassword
	}
	u, err := url.Parse(text)
	if err != nil || u.Fragment != "" {
		return config{}, errForm
	}
	port, err := strconv.ParseUint(cmp.Or(u.Port(), defaultPort), 10, 16)
	if err != nil || port == 0 {
		return config{}, errors.New("the port must be from 1 to 65535")
	}
	c := config{user: u.User.Username(), host: strings.ToLower(u.Hostname()), port: fmt.Sprint(port), path: strings.Trim(u.Path, "/")}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil || !c.wellFormed() {
		return config{}, errForm
	}
	if err := c.settings().Read(query); err != nil {
		return config{}, err
	}
	return c, c.complete()
}

func (c *config) wellFormed() bool {
	validHost := hostPattern.MatchString(c.host) || net.ParseIP(c.host) != nil
	validPath := c.path != "" && c.path != "~" && store.ValidPrefix(c.path)
	return validHost && validPath && !strings.ContainsFunc(c.user+c.path, human.Obeyed)
}

// complete fills in what depends on this process, since a later one may have another user or directory.
func (c *config) complete() error {
	if c.user == "" {
		me, err := user.Current()
		if err != nil {
			return errors.New("this process's user has no name, so give one, as in sftp://user@host/path")
		}
		c.user = me.Username
	}
	for name, file := range c.settings() {
		if strings.HasPrefix(*file, "~") {
			return fmt.Errorf("the setting %s: %w", name, usage.ErrTilde)
		}
		if *file == "" {
			continue
		}
		absolute, err := filepath.Abs(*file)
		if err != nil {
			return err
		}
		*file = absolute
	}
	return nil
}

func (c *config) address() string { return net.JoinHostPort(c.host, c.port) }

// name is the URL without its settings.
func (c *config) name() string {
	u := url.URL{Scheme: "sftp", User: url.User(c.user), Host: strings.TrimSuffix(c.address(), ":"+defaultPort), Path: "/" + c.path}
	u.RawPath = strings.ReplaceAll(u.EscapedPath(), "@", "%40")
	return u.String()
}

// root is the directory as the server is told it. A server starts a relative path at the user's home.
func (c *config) root() string {
	if relative, inHome := strings.CutPrefix(c.path, "~/"); inHome {
		return relative
	}
	return "/" + c.path
}

// userFile returns the path of a file in this user's .ssh directory.
func userFile(name string) string {
	home := os.Getenv("HOME")
	if home == "" {
		if me, err := user.Current(); err == nil {
			home = me.HomeDir
		}
	}
	return filepath.Join("/", home, ".ssh", name)
}
