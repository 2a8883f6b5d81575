// Package pg talks to PostgreSQL: to a source over the network, and to a local
// data directory through the server's own programs.
package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const connectTimeout = 10 * time.Second

// Source is where a node can be reached: one host, or several that take turns
// as its primary.
type Source struct {
	hosts   []Host
	standby bool // whether a standby is wanted rather than a primary
	strict  bool // whether the other kind of server is refused
}

// Host is one server of a Source.
type Host struct {
	Name string // a host name, an address or a socket directory
	Port uint16

	conninfo string
	database string
	address  string // the address that hostaddr gives for the name, if any
	pinned   bool   // whether the source has a hostaddr
}

// ParseSource reads a libpq connection string or URL. Its errors never quote
// the string, which may hold a password.
func ParseSource(conninfo string) (*Source, error) {
	config, err := pgconn.ParseConfig(conninfo)
	if err != nil {
		return nil, parseError(err)
	}
	s := &Source{}
	for _, f := range append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port}}, config.Fallbacks...) {
		h := Host{Name: f.Host, Port: f.Port, conninfo: conninfo, database: config.Database}
		if !slices.Contains(s.hosts, h) {
			s.hosts = append(s.hosts, h)
		}
	}
	if s.hosts, err = withAddresses(s.hosts, takeKeyword(config, "hostaddr")); err != nil {
		return nil, err
	}
	if err := applyKeywords(config, ""); err != nil {
		return nil, err
	}
	// pgconn checks target_session_attrs with SQL, which a replication
	// connection does not take, so the choice is made here.
	is := func(f pgconn.ValidateConnectFunc) bool {
		return reflect.ValueOf(f).Pointer() == reflect.ValueOf(config.ValidateConnect).Pointer()
	}
	prefer := is(pgconn.ValidateConnectTargetSessionAttrsPreferStandby)
	s.standby = prefer || is(pgconn.ValidateConnectTargetSessionAttrsStandby) || is(pgconn.ValidateConnectTargetSessionAttrsReadOnly)
	s.strict = config.ValidateConnect != nil && !prefer
	return s, nil
}

// parseError explains why a connection string cannot be read, without quoting any of it.
func parseError(err error) error {
	var parse *pgconn.ParseConfigError
	reason := ""
	if errors.As(err, &parse) {
		parse.ConnString = ""
		text := strings.TrimPrefix(parse.Error(), "cannot parse ``: ")
		text, _, _ = strings.Cut(text, " (")
		if !strings.Contains(text, `"`) {
			reason = " (" + text + ")"
		}
	}
	return fmt.Errorf(`--source is not a connection string%s; write it like "host=db1 user=tidemark" or postgres://tidemark@db1`, reason)
}

// Connect opens a replication connection to the best host: the primary unless
// the source asks for a standby, and otherwise whichever answers.
func (s *Source) Connect(ctx context.Context) (*Conn, error) {
	conns := make([]*Conn, len(s.hosts))
	failures := make([]error, len(s.hosts))
	var wg sync.WaitGroup
	for i, h := range s.hosts {
		wg.Go(func() { conns[i], failures[i] = h.Replicate(ctx) })
	}
	wg.Wait()
	var best *Conn
	for i, c := range conns {
		switch {
		case c == nil:
			continue
		case s.strict && !s.Prefers(c):
			failures[i] = fmt.Errorf("%s is not the kind of server that target_session_attrs asks for", c.Host)
		case best == nil || s.Better(c, best):
			// The swap leaves the previous best in c, which is closed below.
			best, c = c, best
		}
		if c != nil {
			c.Close()
		}
	}
	if best != nil {
		return best, nil
	}
	if len(failures) == 1 {
		return nil, failures[0]
	}
	// The errors are not wrapped, so that one host's SetupError does not end the search while another host
	// may yet come up.
	return nil, errors.New(strings.ReplaceAll(errors.Join(failures...).Error(), "\n", "; "))
}

// Prefers reports whether a connection is to the wanted kind of server.
func (s *Source) Prefers(c *Conn) bool { return c.Standby == s.standby }

// Better reports whether one server should be used rather than another. A newer
// timeline wins first, since an old primary may be up again after a failover.
func (s *Source) Better(a, b *Conn) bool {
	if a.System == b.System && a.Timeline != b.Timeline {
		return a.Timeline > b.Timeline
	}
	return s.Prefers(a) && !s.Prefers(b)
}

// Hosts returns the source's servers.
func (s *Source) Hosts() []Host { return s.hosts }

// At returns the same login on another server.
func (h Host) At(name string, port uint16) Host {
	h.Name = name
	h.Port = port
	h.address = ""
	return h
}

// Socket reports whether the host is a Unix socket.
func (h Host) Socket() bool { return strings.HasPrefix(h.Name, "/") || strings.HasPrefix(h.Name, "@") }

// Database is the database that the source names, if any.
func (h Host) Database() string {
	if h.database == "replication" {
		return ""
	}
	return h.database
}

func (h Host) String() string {
	if h.Socket() {
		return fmt.Sprintf("%s (port %d)", h.Name, h.Port)
	}
	return net.JoinHostPort(h.Name, strconv.Itoa(int(h.Port)))
}

// Conninfo is the source's connection string for this host alone.
func (h Host) Conninfo() string {
	settings := map[string]string{"host": h.Name, "port": strconv.Itoa(int(h.Port)), "target_session_attrs": "any"}
	if h.pinned {
		settings["hostaddr"] = h.address
	}
	return override(h.conninfo, settings)
}

// override appends settings to a connection string or URL. Being last, they win over those that it has.
func override(conninfo string, settings map[string]string) string {
	isURL := strings.HasPrefix(conninfo, "postgres://") || strings.HasPrefix(conninfo, "postgresql://")
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		escaped := strings.ReplaceAll(url.QueryEscape(settings[key]), "+", "%20")
		switch {
		case !isURL:
			conninfo += " " + key + "=" + QuoteConninfo(settings[key])
		case strings.Contains(conninfo, "?"):
			conninfo += "&" + key + "=" + escaped
		default:
			conninfo += "?" + key + "=" + escaped
		}
	}
	return strings.TrimSpace(conninfo)
}

// WithDefault adds a setting to a connection string that does not mention it.
func WithDefault(conninfo, key, value string) string {
	if strings.Contains(conninfo, key) {
		return conninfo
	}
	return override(conninfo, map[string]string{key: value})
}

// LocalSource returns the server that runs in a data directory. The login is a
// connection string's if one is given, and otherwise that of the server's user.
func LocalSource(dir, login, osUser string) (*Source, error) {
	lock, _ := readLock(dir)
	if pid, _ := Postmaster(dir); pid == 0 || len(lock.lines) <= lineListen {
		return nil, fmt.Errorf("no server is running in %s, or this user cannot see it; start it, or name it with --source", dir)
	}
	settings := map[string]string{"host": cmp.Or(lock.line(lineSockets), "localhost"), "port": lock.line(linePort), "target_session_attrs": "any"}
	if strings.Contains(login, "hostaddr") {
		settings["hostaddr"] = ""
	}
	if login == "" && os.Geteuid() == 0 && os.Getenv("PGUSER") == "" {
		settings["user"] = osUser
	}
	return ParseSource(override(login, settings))
}

// config parses the source again for this host and database alone, so that
// .pgpass is searched as libpq would search it.
func (h Host) config(database string) (*pgconn.Config, error) {
	config, err := pgconn.ParseConfig(override(h.Conninfo(), map[string]string{"dbname": database}))
	if err != nil {
		return nil, parseError(err)
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	if err := applyKeywords(config, h.address); err != nil {
		return nil, err
	}
	if config.Password == "" && database != h.database && h.database != "" {
		if named, err := h.config(h.database); err == nil {
			config.Password = named.Password
		}
	}
	return config, nil
}

// QuoteConninfo makes a value safe in a connection string.
func QuoteConninfo(value string) string {
	if value != "" && !strings.ContainsAny(value, " \t\n\r\v\f'\\") {
		return value
	}
	return "'" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value) + "'"
}

// URL is a connection URL, for a host or a socket directory.
func URL(host string, port int, user, database string) string {
	u := url.URL{Scheme: "postgresql", User: url.User(user), Path: "/" + database}
	if strings.HasPrefix(host, "/") {
		escape := func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
		return fmt.Sprintf("postgresql:///%s?host=%s&port=%d&user=%s", escape(database), strings.ReplaceAll(escape(host), "%2F", "/"), port, escape(user))
	}
	u.Host = net.JoinHostPort(host, strconv.Itoa(port))
	return u.String()
}

// Config returns what it takes to connect to one of the host's databases.
func (h Host) Config(database string) (*pgconn.Config, error) { return h.config(database) }
