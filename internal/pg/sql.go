package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// SQL is an ordinary connection to a source. It should be short-lived: an open
// one gets in the way of DROP DATABASE and of a smart shutdown.
type SQL struct{ conn *pgconn.PgConn }

// SQL connects to a database. With no name, it takes the one that the source
// names, or else any that every cluster starts with.
func (h Host) SQL(ctx context.Context, database string) (*SQL, error) {
	if database != "" {
		return h.sql(ctx, database, sessionSettings)
	}
	return h.anyDatabase(ctx, sessionSettings)
}

// PlainSQL connects to any database, and leaves the settings as the role has them.
func (h Host) PlainSQL(ctx context.Context) (*SQL, error) {
	return h.anyDatabase(ctx, Settings{"client_encoding": "UTF8"})
}

// sessionSettings override a role's own settings, which could get in the way. For example, a standby refuses
// serializable transactions.
var sessionSettings = Settings{
	"search_path": "pg_catalog", "client_encoding": "UTF8", "DateStyle": "ISO", "default_transaction_isolation": "read committed",
	"statement_timeout": "0", "lock_timeout": "2s", "idle_session_timeout": "0",
}

// anyDatabase connects to the source's database and, if that does not exist (SQLSTATE 3D000), to postgres or
// template1.
func (h Host) anyDatabase(ctx context.Context, settings Settings) (*SQL, error) {
	s, err := h.sql(ctx, cmp.Or(h.Database(), "postgres"), settings)
	for _, other := range []string{"postgres", "template1"} {
		if Code(err) == "3D000" {
			s, err = h.sql(ctx, other, settings)
		}
	}
	return s, err
}

// sql connects to one database, with the given session settings.
func (h Host) sql(ctx context.Context, database string, settings Settings) (*SQL, error) {
	config, err := h.config(database)
	if err != nil {
		return nil, err
	}
	maps.Copy(config.RuntimeParams, settings)
	conn, err := pgconn.ConnectConfig(ctx, config)
	if server, ok := errors.AsType[*pgconn.PgError](err); ok && isPooler(server) {
		return nil, poolerError(h, server)
	}
	if err != nil {
		return nil, fmt.Errorf("connect to database %q: %w", database, err)
	}
	// From version 17 on, a role's transaction_timeout would end the checkpoint that begins a backup.
	if _, own := settings["statement_timeout"]; own && ParseVersion(conn.ParameterStatus("server_version")) >= 17 {
		if _, err := conn.Exec(ctx, "SET transaction_timeout = 0").ReadAll(); err != nil {
			_ = conn.Close(ctx)
			return nil, fmt.Errorf("connect to database %q: %w", database, err)
		}
	}
	return &SQL{conn}, nil
}

// Query returns rows as text, with NULL as the empty string.
func (s *SQL) Query(ctx context.Context, query string, args ...string) ([][]string, error) {
	params := make([][]byte, len(args))
	for i, arg := range args {
		params[i] = []byte(arg)
	}
	result := s.conn.ExecParams(ctx, query, params, nil, nil, nil).Read()
	return textRows(result.Rows), result.Err
}

// Row returns the one row of a query.
func (s *SQL) Row(ctx context.Context, query string, args ...string) ([]string, error) {
	rows, err := s.Query(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	if len(rows) != 1 {
		return nil, fmt.Errorf("%d rows where one was expected", len(rows))
	}
	return rows[0], nil
}

// Result is the outcome of a script's last statement.
type Result struct {
	Query   bool // whether it returns rows
	Boolean bool // whether their first column is a boolean
	Rows    [][]string
}

// Script runs statements that take no arguments.
func (s *SQL) Script(ctx context.Context, statements string) (last Result, err error) {
	results := s.conn.Exec(ctx, statements)
	for results.NextResult() {
		reader := results.ResultReader()
		fields := reader.FieldDescriptions()
		last = Result{Query: fields != nil, Boolean: len(fields) > 0 && fields[0].DataTypeOID == pgtype.BoolOID}
		last.Rows = textRows(reader.Read().Rows)
	}
	return last, results.Close()
}

// Close ends the connection.
func (s *SQL) Close() { closeConn(s.conn) }

// textRows converts rows to strings, with NULL as the empty string.
func textRows(rows [][][]byte) [][]string {
	out := make([][]string, len(rows))
	for i, row := range rows {
		for _, value := range row {
			out[i] = append(out[i], string(value))
		}
	}
	return out
}

// QuoteIdent makes a name safe in SQL.
func QuoteIdent(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// QuoteIdentOnOneLine is QuoteIdent for a name that may have a line break.
func QuoteIdentOnOneLine(name string) string {
	if !strings.ContainsAny(name, "\n\r") {
		return QuoteIdent(name)
	}
	return "U&" + QuoteIdent(strings.NewReplacer(`\`, `\\`, "\n", `\000A`, "\r", `\000D`).Replace(name))
}

// QuoteLiteral makes bytes a SQL string that is one line of ASCII, whatever the
// server's encoding and settings.
func QuoteLiteral(value string) string {
	out := []byte("E'")
	for _, b := range []byte(value) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			out = fmt.Appendf(out, `\%03o`, b)
		} else {
			out = append(out, b)
		}
	}
	return string(out) + "'"
}
