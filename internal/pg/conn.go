package pg

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ErrRefused is wrapped by the SetupError for a login that a server did not accept.
var ErrRefused = errors.New("refused the connection")

// SetupError is a fault in the set-up, which waiting or trying again does not solve.
type SetupError struct{ Err error }

func (e *SetupError) Error() string { return e.Err.Error() }
func (e *SetupError) Unwrap() error { return e.Err }

// Setupf returns a SetupError.
func Setupf(format string, args ...any) error { return &SetupError{fmt.Errorf(format, args...)} }

// IsSetup reports whether err is a SetupError.
func IsSetup(err error) bool {
	var setup *SetupError
	return errors.As(err, &setup)
}

// Code returns the SQLSTATE of a server's error.
func Code(err error) string {
	var server *pgconn.PgError
	if errors.As(err, &server) {
		return server.Code
	}
	return ""
}

// Conn is a physical replication connection.
type Conn struct {
	PG          *pgconn.PgConn
	Host        Host
	User        string
	Application string
	Version     wal.Version
	Standby     bool
	Identity

	// OnNotice, if set, is given the server's warnings.
	OnNotice func(*pgconn.Notice)
}

// Identity says which WAL a server is writing or following, and how far it has flushed it.
type Identity struct {
	System   wal.SystemID
	Timeline wal.Timeline
	Flush    wal.LSN
}

// Replicate opens a replication connection to the host.
func (h Host) Replicate(ctx context.Context) (*Conn, error) {
	config, err := h.config("replication")
	if err != nil {
		return nil, &SetupError{err}
	}
	c := &Conn{Host: h, User: config.User, Application: config.RuntimeParams["application_name"]}
	config.RuntimeParams["replication"] = "true"
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) {
		if c.OnNotice != nil {
			c.OnNotice(n)
		}
	}
	if c.PG, err = pgconn.ConnectConfig(ctx, config); err != nil {
		return nil, connectError(h, config.User, err)
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if c.Version, err = checkVersion(h, c.PG.ParameterStatus("server_version")); err == nil {
		c.Standby = c.PG.ParameterStatus("in_hot_standby") == "on"
		c.Identity, err = c.Identify(ctx)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// ParseVersion reads the major version at the start of "15.4" or "19beta1".
func ParseVersion(text string) wal.Version {
	text = strings.TrimSpace(text)
	major, _ := strconv.Atoi(text[:len(text)-len(strings.TrimLeft(text, "0123456789"))])
	return wal.Version(major)
}

// checkVersion parses a server's version, and refuses one that Tidemark does not support.
func checkVersion(h Host, text string) (wal.Version, error) {
	v := ParseVersion(text)
	if v < wal.OldestVersion || v > wal.NewestVersion {
		return 0, Setupf("the server at %s is PostgreSQL %s, and Tidemark works with PostgreSQL %d to %d", h, text, wal.OldestVersion, wal.NewestVersion)
	}
	return v, nil
}

// connectError explains a failure to connect, and says what to do next. It returns a SetupError where trying
// again would not help.
func connectError(h Host, user string, err error) error {
	var server *pgconn.PgError
	if !errors.As(err, &server) {
		var dial *pgconn.ConnectError
		if errors.As(err, &dial) {
			err = dial.Unwrap()
		}
		// With sslmode=prefer the error has a line for each try, first with TLS and then without. The last
		// line is the one that counts.
		text := strings.TrimSpace(err.Error())
		text = strings.TrimSpace(text[strings.LastIndex(text, "\n")+1:])
		return fmt.Errorf("cannot connect to PostgreSQL at %s: %s; check --source and that the server is running", h, text)
	}
	var next string
	switch {
	case isPooler(server):
		return poolerError(h, server)
	case server.Code == "28P01": // invalid_password
		next = "put the role's password in ~/.pgpass or PGPASSWORD"
	case server.Code == "42501": // insufficient_privilege
		next = fmt.Sprintf("run ALTER ROLE %s REPLICATION as a superuser", QuoteIdent(user))
	case server.Code == "28000" && strings.Contains(server.Message, "pg_hba.conf"): // invalid_authorization_specification
		next = fmt.Sprintf("add a line for database `replication` and user %s to pg_hba.conf, and reload the server", user)
	case server.Code == "28000":
		next = "name a role that may replicate with user= in --source; peer authentication also needs the same system user, as with `sudo -u postgres`"
	case server.Code == "53300": // too_many_connections
		return fmt.Errorf("PostgreSQL at %s: %w; Tidemark needs wal_level = replica and up to four of max_wal_senders", h, server)
	default:
		return fmt.Errorf("PostgreSQL at %s: %w", h, server)
	}
	return Setupf("PostgreSQL at %s %w: %s; %s", h, ErrRefused, server.Message, next)
}

// isPooler reports whether an error is one of PgBouncer's refusals, which PostgreSQL itself never gives.
func isPooler(server *pgconn.PgError) bool {
	return strings.HasPrefix(server.Message, "unsupported startup parameter") || strings.HasPrefix(server.Message, "no such database: ")
}

// poolerError is the error for a source that is a connection pooler.
func poolerError(h Host, server *pgconn.PgError) error {
	return Setupf("%s is a connection pooler such as PgBouncer (it says %q), and Tidemark needs the server itself; give PostgreSQL's own host and port in --source", h, server.Message)
}

// Identify asks the server where it is now.
func (c *Conn) Identify(ctx context.Context) (Identity, error) {
	answer, err := pglogrepl.IdentifySystem(ctx, c.PG)
	if err != nil {
		return Identity{}, fmt.Errorf("identify the server: %w", err)
	}
	system, err := wal.ParseSystemID(answer.SystemID)
	return Identity{system, wal.Timeline(answer.Timeline), wal.LSN(answer.XLogPos)}, err
}

// Command runs a replication command and returns its rows.
func (c *Conn) Command(ctx context.Context, command string) ([][]string, error) {
	results, err := c.PG.Exec(ctx, command).ReadAll()
	if err != nil || len(results) == 0 {
		return nil, err
	}
	return textRows(results[0].Rows), nil
}

// Show returns a setting.
func (c *Conn) Show(ctx context.Context, name string) (string, error) {
	rows, err := c.Command(ctx, "SHOW "+name)
	if err != nil || len(rows) != 1 {
		return "", fmt.Errorf("read %s: %w", name, err)
	}
	return rows[0][0], nil
}

// ShowNumber returns a setting in bytes, in milliseconds or as a plain number.
func (c *Conn) ShowNumber(ctx context.Context, name string) (int64, error) {
	text, err := c.Show(ctx, name)
	if err != nil {
		return 0, err
	}
	unit := strings.TrimLeft(text, "-0123456789")
	n, err := strconv.ParseInt(strings.TrimSuffix(text, unit), 10, 64)
	scales := map[string]int64{
		"": 1, "B": 1, "kB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30, "TB": 1 << 40,
		"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000,
	}
	scale, known := scales[unit]
	if err != nil || !known {
		return 0, fmt.Errorf("read %s: cannot make sense of %q", name, text)
	}
	return n * scale, nil
}

// HasCitus reports whether the server has Citus loaded. It lists all settings, because asking for
// citus.version alone would put an error in the log of a server without Citus.
func (c *Conn) HasCitus(ctx context.Context) (bool, error) {
	settings, err := c.Command(ctx, "SHOW ALL")
	return slices.ContainsFunc(settings, func(row []string) bool { return row[0] == "citus.version" }), err
}

// HistoryFile returns a timeline's history file. Timeline 1 has none.
func (c *Conn) HistoryFile(ctx context.Context, t wal.Timeline) ([]byte, error) {
	if t == 1 {
		return nil, nil
	}
	answer, err := pglogrepl.TimelineHistory(ctx, c.PG, int32(t))
	if err != nil {
		return nil, fmt.Errorf("read the history of timeline %d: %w", t, err)
	}
	return answer.Content, nil
}

// Close ends the connection.
func (c *Conn) Close() { closeConn(c.PG) }

// closeConn closes a connection, and waits at most a second for the server.
func closeConn(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
}
