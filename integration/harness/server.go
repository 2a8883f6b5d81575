package harness

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Server is a PostgreSQL server: a source, or a node of a copy.
type Server struct {
	pg.Cluster
	Name string
	Port int
	DSN  string

	// Skew is how far the server's clock is ahead from its next start on.
	Skew time.Duration
	// Env is added to the server's environment from its next start on.
	Env []string

	lab      *Lab
	database string
}

// Setup is how a server differs from a small default one.
type Setup struct {
	Version  wal.Version
	Bin      string   // the directory of its programs, if they are not the usual ones of that version
	InitDB   []string // more options
	Settings []string // lines of postgresql.conf
	Skew     time.Duration
}

// Server makes and starts a server, with settings if any are given.
func (l *Lab) Server(name string, settings ...string) *Server {
	l.Helper()
	return l.ServerWith(name, Setup{Settings: settings})
}

// ServerWith makes and starts a server.
func (l *Lab) ServerWith(name string, setup Setup) *Server {
	l.Helper()
	s := l.Unstarted(name, setup.Version)
	s.Skew = setup.Skew
	if setup.Bin != "" {
		var err error
		s.Install, err = pg.FindInstall(context.Background(), 0, setup.Bin, User)
		Check(l, err)
	}
	s.initDB(setup.InitDB)
	s.Place()
	s.Append("postgresql.conf", slices.Concat([]string{"shared_buffers = 16MB", "track_commit_timestamp = on", "dynamic_shared_memory_type = mmap"}, setup.Settings)...)
	s.Start()
	if !slices.ContainsFunc(l.Env, func(v string) bool { return strings.HasPrefix(v, "TIDEMARK_PG_BIN=") }) && strings.HasPrefix(s.Bin, cache()) {
		l.Env = append(l.Env, "TIDEMARK_PG_BIN="+s.Bin)
	}
	return s
}

func (l *Lab) newServer(name string, in pg.Install) *Server {
	port := FreePorts(1)
	return &Server{lab: l, Name: name, Cluster: pg.Cluster{Install: in, Dir: l.Path(name)}, Port: port, DSN: pg.URL("127.0.0.1", port, "postgres", "postgres")}
}

// Unstarted returns a server whose directory the test makes.
func (l *Lab) Unstarted(name string, version wal.Version) *Server {
	l.Helper()
	return l.newServer(name, Install(l, version))
}

// Place has the server listen where the tests look for it.
func (s *Server) Place() {
	s.Append("postgresql.conf", "listen_addresses = '127.0.0.1'", fmt.Sprint("port = ", s.Port), fmt.Sprintf("unix_socket_directories = '%s'", s.lab.Dir))
}

// Standby makes and starts a streaming standby, with the same node name. The
// server is restarted for it.
func (s *Server) Standby(settings ...string) *Server {
	s.lab.Helper()
	standby := s.Clone()
	standby.Append("postgresql.conf", append([]string{fmt.Sprintf("primary_conninfo = 'host=127.0.0.1 port=%d user=postgres'", s.Port)}, settings...)...)
	standby.Append("standby.signal")
	standby.Start()
	return standby
}

// Clone copies the server's files while it is stopped, and does not start the copy.
func (s *Server) Clone() *Server {
	s.lab.Helper()
	clone := s.lab.newServer(s.Name, s.Install)
	s.Stop()
	clone.copyFrom(s.Dir)
	s.Start()
	slots, _ := filepath.Glob(filepath.Join(clone.Dir, "pg_replslot", "*"))
	for _, slot := range slots {
		Check(s.lab, os.RemoveAll(slot))
	}
	clone.Place()
	return clone
}

// Append adds lines to a file in the data directory.
func (s *Server) Append(file string, lines ...string) {
	s.lab.Helper()
	f, err := User.Create(filepath.Join(s.Dir, file), os.O_APPEND)
	Check(s.lab, err)
	_, err = f.WriteString(strings.Join(lines, "\n") + "\n")
	Check(s.lab, errors.Join(err, f.Close()))
}

// Tool runs one of the installation's programs, and returns its output.
func (s *Server) Tool(program string, args ...string) string {
	s.lab.Helper()
	if _, err := os.Stat(filepath.Join(s.Bin, program)); err != nil {
		SkipLoudly(s.lab, "%s has no %s", s.Bin, program)
	}
	out, err := s.Command(context.Background(), program, args...).CombinedOutput()
	if err != nil {
		s.lab.Fatalf("%s %q: %v: %s", program, args, err, out)
	}
	return string(out)
}

// Start starts the server and waits until it takes connections.
func (s *Server) Start() {
	s.lab.Helper()
	log, err := User.Create(filepath.Join(s.Dir, pg.LogFile), os.O_APPEND)
	Check(s.lab, err)
	defer log.Close()
	// After a SIGKILL, the old backends hold the shared memory for a moment.
	Eventually(s.lab, "the server of "+s.Name, func() bool {
		cmd := s.Command(context.Background(), "postgres", "-D", s.Dir)
		cmd.Stdout, cmd.Stderr = log, log
		cmd.Env = append(cmd.Env, s.Env...)
		if s.Skew != 0 {
			libraries, _ := filepath.Glob("/usr/lib/*/faketime/libfaketime.so.1")
			if len(libraries) == 0 {
				SkipLoudly(s.lab, "skewed clocks need the faketime package")
			}
			cmd.Env = append(cmd.Env, "LD_PRELOAD="+libraries[0], fmt.Sprintf("FAKETIME=%+f", s.Skew.Seconds()), "DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1", "FAKETIME_DISABLE_SHM=1")
		}
		pg.DieWithParent(cmd, syscall.SIGQUIT)
		Check(s.lab, cmd.Start())
		ended := make(chan error, 1)
		go func() { ended <- cmd.Wait() }()
		Eventually(s.lab, "the server of "+s.Name, func() bool {
			pid, state := pg.Postmaster(s.Dir)
			return len(ended) > 0 || pid == cmd.Process.Pid && state == "ready"
		})
		if words := pg.LastWords(s.Log()); len(ended) > 0 && !strings.Contains(words, "still in use") && !strings.Contains(words, "already exists") {
			s.lab.Fatalf("the server of %s did not start: %s", s.Name, words)
		}
		return len(ended) == 0
	})
}

// Log is what the server has logged.
func (s *Server) Log() string {
	log, _ := os.ReadFile(filepath.Join(s.Dir, pg.LogFile))
	return string(log)
}

func (s *Server) stop(signal syscall.Signal) {
	s.lab.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	Check(s.lab, pg.Stop(ctx, s.Dir, signal))
}

// Stop shuts the server down cleanly.
func (s *Server) Stop() { s.lab.Helper(); s.stop(syscall.SIGINT) }

// Crash ends the server without a checkpoint.
func (s *Server) Crash() { s.lab.Helper(); s.stop(syscall.SIGQUIT) }

// Restart stops and starts the server, with more settings.
func (s *Server) Restart(settings ...string) {
	s.lab.Helper()
	s.Stop()
	s.Append("postgresql.conf", settings...)
	s.Start()
}

// Destroy loses the server with all its files.
func (s *Server) Destroy() {
	s.lab.Helper()
	s.Crash()
	Check(s.lab, os.RemoveAll(s.Dir))
}

// Promote makes a standby a primary.
func (s *Server) Promote() { s.lab.Helper(); s.Want("SELECT pg_promote()", "t") }

// On returns the server for queries in another database.
func (s *Server) On(database string) *Server {
	other := *s
	other.database = database
	return &other
}

// Connect opens a connection, which the caller closes.
func (s *Server) Connect(ctx context.Context) (*pgconn.PgConn, error) {
	config, err := pgconn.ParseConfig(s.DSN)
	if err != nil {
		return nil, err
	}
	config.Database = cmp.Or(s.database, config.Database)
	return pgconn.ConnectConfig(ctx, config)
}

// Try runs statements on one connection, and returns the rows of the last that
// had any, with a bar between columns.
func (s *Server) Try(statements ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Pick(patience, 10*patience))
	defer cancel()
	conn, err := s.Connect(ctx)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx) //nolint:errcheck // all is done by then
	var rows []string
	for _, statement := range statements {
		results, err := conn.Exec(ctx, statement).ReadAll()
		if err != nil {
			return "", fmt.Errorf("%s on %s: %w", statement, s.Name, err)
		}
		for _, result := range results {
			if len(result.FieldDescriptions) > 0 {
				rows = rows[:0]
			}
			for _, row := range result.Rows {
				rows = append(rows, string(bytes.Join(row, []byte("|"))))
			}
		}
	}
	return strings.Join(rows, "\n"), nil
}

// SQL is Try for statements that must succeed.
func (s *Server) SQL(statements ...string) string {
	s.lab.Helper()
	rows, err := s.Try(statements...)
	Check(s.lab, err)
	return rows
}

// Want checks a query's rows.
func (s *Server) Want(query, want string) {
	s.lab.Helper()
	if got := s.SQL(query); got != want {
		s.lab.Fatalf("%s on %s (%s): got %q, want %q", query, s.Name, s.Dir, got, want)
	}
}

// Await waits until a query gives certain rows.
func (s *Server) Await(query, want string) {
	s.lab.Helper()
	Eventually(s.lab, fmt.Sprintf("%s to give %q", query, want), func() bool {
		got, err := s.Try(query)
		return err == nil && got == want
	})
}

// Int returns a query's one number.
func (s *Server) Int(query string) int64 {
	s.lab.Helper()
	n, err := strconv.ParseInt(s.SQL(query), 10, 64)
	Check(s.lab, err)
	return n
}

// Time returns the value of a timestamp expression.
func (s *Server) Time(expression string) time.Time {
	s.lab.Helper()
	return time.UnixMicro(s.Int("SELECT (extract(epoch FROM (" + expression + ")) * 1e6)::int8")).UTC()
}

// Now reads the server's clock.
func (s *Server) Now() time.Time { s.lab.Helper(); return s.Time("clock_timestamp()") }

// LSN is where the server's WAL ends.
func (s *Server) LSN() wal.LSN {
	s.lab.Helper()
	lsn, err := wal.ParseLSN(s.SQL("SELECT pg_current_wal_insert_lsn()"))
	Check(s.lab, err)
	return lsn
}
