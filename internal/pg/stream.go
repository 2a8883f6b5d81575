package pg

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// silenceLimit is how long a server may send none of the WAL that it has.
const silenceLimit = time.Minute

// StartStreaming asks for WAL, from a slot if one is named. It sends the command itself, because pglogrepl
// cannot leave the slot out.
func (c *Conn) StartStreaming(ctx context.Context, slot string, timeline wal.Timeline, at wal.LSN) error {
	c.PG.Frontend().SendQuery(&pgproto3.Query{String: startReplication(slot, timeline, at)})
	if err := c.PG.Frontend().Flush(); err != nil {
		return err
	}
	for {
		message, err := c.PG.ReceiveMessage(ctx)
		if err != nil {
			return err
		}
		switch m := message.(type) {
		case *pgproto3.CopyBothResponse:
			return nil
		case *pgproto3.ErrorResponse:
			return pgconn.ErrorResponseToPgError(m)
		case *pgproto3.ReadyForQuery:
			return errors.New("the server has nothing to send from there")
		}
	}
}

// startReplication returns the START_REPLICATION command. The slot may be empty.
func startReplication(slot string, timeline wal.Timeline, at wal.LSN) string {
	if slot != "" {
		slot = "SLOT " + slot + " "
	}
	return fmt.Sprintf("START_REPLICATION %sPHYSICAL %s TIMELINE %d", slot, at, timeline)
}

// Status is what the receiver of a stream tells the server. A position of zero
// promises nothing. Without a flush position, the receiver is no candidate for
// synchronous_standby_names.
type Status struct {
	Write, Flush, Apply wal.LSN
	// Reply asks the server to answer at once.
	Reply bool
}

// message encodes the status. It does not use pglogrepl, which would put the write position in the place of
// each zero.
func (s Status) message() *pgproto3.CopyData {
	sinceEpoch := time.Since(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC))
	data := []byte{pglogrepl.StandbyStatusUpdateByteID}
	for _, field := range []uint64{uint64(s.Write), uint64(s.Flush), uint64(s.Apply), uint64(sinceEpoch.Microseconds())} {
		data = binary.BigEndian.AppendUint64(data, field)
	}
	if s.Reply {
		data = append(data, 1)
	} else {
		data = append(data, 0)
	}
	return &pgproto3.CopyData{Data: data}
}

// SendStatus sends a status on a streaming connection.
func (c *Conn) SendStatus(s Status) error {
	message, err := s.message().Encode(nil)
	if err != nil {
		return err
	}
	return c.PG.Frontend().SendUnbufferedEncodedCopyData(message)
}

// RemovedWAL reports whether the server no longer has what it was to send. When
// a segment goes while it is being read, the error's code is arbitrary.
func RemovedWAL(err error) bool {
	var server *pgconn.PgError
	return errors.As(err, &server) && (server.Code == "58P01" || server.Routine == "CheckXLogRemoved")
}

// ReadWAL returns a range of the server's own WAL, on a connection of its own.
// It ends early where the timeline or the flushed WAL does. The server takes
// the reader for no standby, and keeps no WAL for it.
func (h Host) ReadWAL(ctx context.Context, timeline wal.Timeline, r wal.Range) (io.ReadCloser, error) {
	conn, err := h.Replicate(ctx)
	if err != nil {
		return nil, err
	}
	reader := &walReader{conn: conn, left: r.Clip(wal.Range{End: conn.Flush}).Len()}
	if reader.left > 0 {
		if err := conn.StartStreaming(ctx, "", timeline, r.Start); err != nil {
			conn.Close()
			return nil, err
		}
		reader.streaming = true
	}
	reader.unwatch = context.AfterFunc(ctx, func() { _ = conn.PG.Conn().Close() })
	return reader, nil
}

// walReader is the reader that ReadWAL returns.
type walReader struct {
	conn      *Conn
	left      int64       // how many bytes are still to be received
	unread    []byte      // what has been received and not yet read
	streaming bool        // whether Close has a stream to end
	unwatch   func() bool // stops watching the context
}

func (r *walReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.left == 0 {
			return 0, io.EOF
		}
		if err := r.receive(); err != nil {
			r.streaming = false
			return 0, fmt.Errorf("read the WAL of %s: %w", r.conn.Host, err)
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// receive takes one message from the server.
func (r *walReader) receive() error {
	_ = r.conn.PG.Conn().SetDeadline(time.Now().Add(silenceLimit))
	message, err := r.conn.PG.Frontend().Receive()
	switch m := message.(type) {
	case *pgproto3.ErrorResponse:
		return pgconn.ErrorResponseToPgError(m)
	case *pgproto3.CopyDone:
		// The timeline ends here.
		r.left = 0
	case *pgproto3.CopyData:
		if len(m.Data) == 0 || m.Data[0] != pglogrepl.XLogDataByteID {
			// The message is a keepalive, which an empty status answers.
			return r.conn.SendStatus(Status{})
		}
		data, err := pglogrepl.ParseXLogData(m.Data[1:])
		r.unread = data.WALData[:min(r.left, int64(len(data.WALData)))]
		r.left -= int64(len(r.unread))
		return err
	}
	return err
}

// Close ends the stream in good order, so that the server logs no lost connection.
func (r *walReader) Close() error {
	defer r.conn.Close()
	defer r.unwatch()
	if !r.streaming {
		return nil
	}
	_ = r.conn.PG.Conn().SetDeadline(time.Now().Add(time.Second))
	r.conn.PG.Frontend().Send(&pgproto3.CopyDone{})
	err := r.conn.PG.Frontend().Flush()
	for done := false; err == nil && !done; {
		var message pgproto3.BackendMessage
		message, err = r.conn.PG.Frontend().Receive()
		_, done = message.(*pgproto3.ReadyForQuery)
	}
	return err
}
