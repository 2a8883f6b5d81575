package pg

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"syscall"
)

// singleResult matches the result of an Ask in the output of single-user mode.
var singleResult = regexp.MustCompile(`tidemark_result = "([0-9a-f]*)"`)

// Single runs statements in single-user mode, where there are no connections,
// no background workers and no event triggers, and no role needs to log in. A
// statement must be one line. The first error ends the run.
func (c Cluster) Single(ctx context.Context, database string, settings Settings, statements ...string) ([]byte, error) {
	args := append([]string{"--single", "-D", c.Dir, "-c", "exit_on_error=on"}, settings.args()...)
	cmd := c.Command(ctx, "postgres", append(args, "--", database)...)
	cmd.Env = append(cmd.Env, c.Env...)
	DieWithParent(cmd, syscall.SIGKILL)
	var stderr bytes.Buffer
	cmd.Stdin = strings.NewReader(strings.Join(statements, "\n") + "\n")
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, errors.Join(context.Cause(ctx), fmt.Errorf("in database %q: %s (%w)", database, LastWords(stderr.String()), err))
	}
	return out, nil
}

// Ask returns a statement for Single that reports the rows of a query.
func Ask(query string) string {
	return `SELECT encode(convert_to(coalesce(json_agg(q), '[]')::text, 'UTF8'), 'hex') AS tidemark_result FROM (` + query + `) q`
}

// Answer decodes the rows of the nth Ask in the output of Single.
func Answer[Row any](out []byte, n int) ([]Row, error) {
	found := singleResult.FindAllSubmatch(out, -1)
	if n >= len(found) {
		return nil, errors.New("the server did not answer a query")
	}
	return decodeAnswer[Row](found[n][1])
}

// Answers decodes the rows of every Ask together.
func Answers[Row any](out []byte) (all []Row, err error) {
	for _, found := range singleResult.FindAllSubmatch(out, -1) {
		rows, err := decodeAnswer[Row](found[1])
		if err != nil {
			return nil, err
		}
		all = append(all, rows...)
	}
	return all, nil
}

// decodeAnswer decodes rows that were written as JSON and then as hex.
func decodeAnswer[Row any](encoded []byte) ([]Row, error) {
	text, err := hex.DecodeString(string(encoded))
	if err != nil {
		return nil, err
	}
	var rows []Row
	err = json.Unmarshal(text, &rows)
	return rows, err
}

// Bytes is text that is sent through JSON as hex, because it may not be UTF-8.
type Bytes string

// Hex returns the SQL that encodes an expression for Bytes.
func Hex(expression string) string {
	return "encode(convert_to(" + expression + "::text, 'SQL_ASCII'), 'hex')"
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *Bytes) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(string(text))
	*b = Bytes(raw)
	return err
}
