package undo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// textSettings fix how values are written as text. Values travel and are compared in that
// form, so every session has the same.
var textSettings = pg.Settings{
	"DateStyle": "ISO", "IntervalStyle": "postgres", "TimeZone": "UTC", "extra_float_digits": "3",
	"bytea_output": "hex", "lc_monetary": "C", "xmloption": "content", "array_nulls": "on",
}

// sessionSettings override those of the role and the database.
var sessionSettings = pg.Settings{
	"application_name": "tidemark undo", "client_encoding": "UTF8", "client_min_messages": "error",
	"search_path": "pg_catalog, pg_temp", "standard_conforming_strings": "on", "quote_all_identifiers": "off",
	"role": "none", "row_security": "off", "check_function_bodies": "off", "default_tablespace": "", "default_table_access_method": "heap",
	"default_transaction_isolation": "read committed", "default_transaction_read_only": "off",
	"statement_timeout": "0", "idle_session_timeout": "0", "work_mem": "64MB", "jit": "off",
}

// session is a connection to a copy or to the live server.
type session struct {
	conn *pgx.Conn
}

// connect opens a session. The caller has parsed the configuration.
func connect(ctx context.Context, base *pgconn.Config, more pg.Settings) (*session, error) {
	config, err := pgx.ParseConfig("sslmode=disable")
	if err != nil {
		return nil, err
	}
	config.Config = *base
	config.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	config.RuntimeParams = map[string]string{}
	for _, settings := range []pg.Settings{textSettings, sessionSettings, more} {
		maps.Copy(config.RuntimeParams, settings)
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("connect to database %q: %w", base.Database, err)
	}
	s := &session{conn}
	setup := "SET client_encoding = " + pg.QuoteLiteral(s.clientEncoding())
	if s.version() >= 17 {
		setup += "; SET transaction_timeout = 0"
	}
	if err := s.exec(ctx, setup); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *session) serverEncoding() string { return s.conn.PgConn().ParameterStatus("server_encoding") }

// clientEncoding is that of names and definitions. Nothing can be converted from SQL_ASCII.
func (s *session) clientEncoding() string {
	if s.serverEncoding() == "SQL_ASCII" {
		return "SQL_ASCII"
	}
	return "UTF8"
}

func (s *session) version() int {
	return int(pg.ParseVersion(s.conn.PgConn().ParameterStatus("server_version")))
}

func (s *session) close() {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	// A statement that an interruption has left running must not keep its locks.
	if s.conn.IsClosed() {
		select {
		case <-s.conn.PgConn().CleanupDone():
		case <-ctx.Done():
		}
	}
	_ = s.conn.Close(ctx)
}

// exec runs statements that take no arguments.
func (s *session) exec(ctx context.Context, statements ...string) error {
	_, err := s.change(ctx, strings.Join(statements, ";\n"))
	return err
}

// execEach sends each statement by itself. Citus passes the text of a whole message on to its workers.
func (s *session) execEach(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if err := s.exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// change is exec for a statement that changes rows. It returns how many.
func (s *session) change(ctx context.Context, statement string) (int64, error) {
	results, err := s.conn.PgConn().Exec(ctx, statement).ReadAll()
	if err != nil || len(results) == 0 {
		return 0, explain(ctx, err)
	}
	return results[len(results)-1].CommandTag.RowsAffected(), nil
}

// explain adds a server's details to its error, or gives the cause of an interruption.
func explain(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if server, ok := errors.AsType[*pgconn.PgError](err); ok && server.Detail != "" {
		return fmt.Errorf("%w: %s", err, server.Detail)
	}
	return err
}

// query returns rows as structs, whose exported fields are the columns in order.
func query[Row any](ctx context.Context, s *session, sql string, args ...any) ([]Row, error) {
	// An error of the query comes again with the rows.
	rows, _ := s.conn.Query(ctx, sql, args...)
	all, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Row])
	return all, explain(ctx, err)
}

// queryRow is query for exactly one row.
func queryRow[Row any](ctx context.Context, s *session, sql string, args ...any) (Row, error) {
	rows, _ := s.conn.Query(ctx, sql, args...)
	row, err := pgx.CollectExactlyOneRow(rows, pgx.RowToStructByPos[Row])
	return row, explain(ctx, err)
}

// queryValues returns the values of a query's one column.
func queryValues[Value any](ctx context.Context, s *session, sql string, args ...any) ([]Value, error) {
	rows, _ := s.conn.Query(ctx, sql, args...)
	all, err := pgx.CollectRows(rows, pgx.RowTo[Value])
	return all, explain(ctx, err)
}

// queryValue returns a query's one value.
func queryValue[Value any](ctx context.Context, s *session, sql string, args ...any) (value Value, err error) {
	err = s.conn.QueryRow(ctx, sql, args...).Scan(&value)
	return value, explain(ctx, err)
}

// pipe streams a query's rows into a table of another session, and returns how many there
// were. They keep the database's own encoding, since not every character converts.
func pipe(ctx context.Context, from *session, rows string, to *session, table string) (int64, error) {
	options := fmt.Sprintf("(ENCODING %s)", pg.QuoteLiteral(from.serverEncoding()))
	r, w := io.Pipe()
	read := make(chan error, 1)
	go func() {
		buffered := bufio.NewWriterSize(w, 64<<10)
		_, err := from.conn.PgConn().CopyTo(ctx, buffered, "COPY ("+rows+") TO STDOUT "+options)
		if err == nil {
			err = buffered.Flush()
		}
		_ = w.CloseWithError(err)
		read <- err
	}()
	tag, err := to.conn.PgConn().CopyFrom(ctx, r, "COPY "+table+" FROM STDIN "+options)
	_ = r.Close()
	if failure := <-read; failure != nil && !errors.Is(failure, io.ErrClosedPipe) {
		return 0, fmt.Errorf("read the copy: %w", explain(ctx, failure))
	}
	return tag.RowsAffected(), explain(ctx, err)
}
