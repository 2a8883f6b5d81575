package pg

import (
	"context"
	"fmt"
	"strings"
	"unicode"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Quorum says how synchronous_standby_names applies to one application.
type Quorum struct {
	Named    bool // the setting has its name
	Wildcard bool // the setting has *, which takes any name
	Alone    bool // nothing else can confirm a commit in its place
}

// ParseQuorum reads synchronous_standby_names.
func ParseQuorum(setting, application string) Quorum {
	if open := strings.IndexByte(setting, '('); open >= 0 {
		setting = setting[open:]
	}
	names := strings.FieldsFunc(setting, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`(),"`, r) })
	var q Quorum
	for _, name := range names {
		q.Named = q.Named || strings.EqualFold(name, application)
		q.Wildcard = q.Wildcard || name == "*"
	}
	q.Alone = q.Named && len(names) == 1
	return q
}

// Quorum reads the server's synchronous_standby_names for this connection's application. A standby waits for
// nobody, whatever its settings.
func (c *Conn) Quorum(ctx context.Context) (Quorum, error) {
	if c.Standby {
		return Quorum{}, nil
	}
	setting, err := c.Show(ctx, "synchronous_standby_names")
	return ParseQuorum(setting, c.Application), err
}

// AdvanceSlot lets a slot that nobody streams from give up the WAL before a
// position. It needs no SQL: it starts a stream, reports the position, takes the
// report back and ends the stream, all in one write. The server deals with all of
// that while the stream is still catching up, when no report releases a commit.
func (c *Conn) AdvanceSlot(ctx context.Context, slot string, to wal.LSN) error {
	frontend := c.PG.Frontend()
	frontend.Send(&pgproto3.Query{String: startReplication(slot, c.Timeline, to)})
	frontend.Send(Status{Write: to, Flush: to}.message())
	frontend.Send(Status{}.message())
	frontend.Send(&pgproto3.CopyDone{})
	if err := frontend.Flush(); err != nil {
		return err
	}
	var refusal error
	for {
		message, err := c.PG.ReceiveMessage(ctx)
		if err != nil {
			return err
		}
		switch m := message.(type) {
		case *pgproto3.ErrorResponse:
			refusal = fmt.Errorf("advance the replication slot: %w", pgconn.ErrorResponseToPgError(m))
		case *pgproto3.ReadyForQuery:
			return refusal
		}
	}
}
