package basebackup

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// codeCorrupt is the SQLSTATE data_corrupted.
	codeCorrupt = "XX001"

	// silenceLimit is how long a server may send nothing in mid-copy.
	silenceLimit = 10 * time.Minute
)

// warnedPath finds a file's name in a warning of any language.
var warnedPath = regexp.MustCompile(`\./[^"«»„“”]*[^"«»„“”\s]`)

// objectPath finds a repository in the server's complaint that the name of one of
// its objects is too long to send.
var objectPath = regexp.MustCompile(`([^\s"]+)/formations/[^/]+/nodes/[^/]+/\d+/`)

// protocol copies a server with BASE_BACKUP. It speaks the protocol itself:
// pglogrepl leaves the newer framing in the data, and drops a late error's text.
type protocol struct {
	*job
	archives []repo.Path // where each of the server's tar streams belongs

	lacking string // a path with data that the server passed over

	unread []byte // what is left of the last message of the current tar stream
	ended  bool   // whether the current tar stream is over
	opened bool   // whether the next one has been announced
}

// begin sends BASE_BACKUP, and reads the start position and the list of tablespaces. From then on it sorts
// the server's warnings into corrupt pages, skipped files and the rest.
func (p *protocol) begin(ctx context.Context) (position, int64, error) {
	p.bases.readAhead()
	p.conn.OnNotice = func(n *pgconn.Notice) {
		skipped := strings.TrimPrefix(warnedPath.FindString(n.Message), "./")
		switch {
		case n.SeverityUnlocalized != "WARNING":
		case strings.Contains(n.Message, "checksum verification failed"):
			// The text matches neither the total of failures nor the warning for a file that was caught
			// growing.
			p.corrupt = append(p.corrupt, n.Message)
		case n.Routine == "sendDir" && holdsData(skipped):
			p.lacking = skipped
		case n.Routine == "sendDir" && strings.Contains(skipped, ".s.PGSQL."):
		case n.Routine == "sendDir" && repo.Path(skipped).Valid():
			p.noteLacking(skipped, "is a link or a special file, which the server does not send")
		case len(p.sourceInfo.Warnings) < maxWarnings:
			p.sourceInfo.Warnings = append(p.sourceInfo.Warnings, "the server says: "+n.Message)
		}
	}
	p.conn.PG.Frontend().Send(&pgproto3.Query{String: p.command()})
	if err := p.conn.PG.Frontend().Flush(); err != nil {
		return position{}, 0, err
	}
	var start position
	err := p.awaitCheckpoint(ctx, func(ctx context.Context) (err error) {
		start, err = p.position(ctx)
		return err
	})
	if errors.Is(err, errSpreadOver) {
		// Otherwise the server would keep this WAL sender until the checkpoint ends.
		_ = p.conn.PG.CancelRequest(ctx)
	}
	if err != nil {
		return position{}, 0, fmt.Errorf("start the backup: %w", err)
	}
	rows, err := p.rows(ctx, 3)
	var size int64
	for _, row := range rows {
		kilobytes, _ := strconv.ParseInt(row[2], 10, 64)
		size += kilobytes << 10
		if row[0] == "" {
			p.archives = append(p.archives, "")
			continue
		}
		oid, err := strconv.ParseUint(row[0], 10, 32)
		if err != nil {
			return position{}, 0, fmt.Errorf("the server lists a tablespace %q", row[0])
		}
		p.archives = append(p.archives, repo.Path("pg_tblspc/"+row[0]))
		p.sourceInfo.Tablespaces = append(p.sourceInfo.Tablespaces, repo.Tablespace{OID: wal.OID(oid), Location: row[1]})
	}
	return start, size, err
}

// command returns BASE_BACKUP in the syntax of the server's version.
func (p *protocol) command() string {
	checkpoint := "spread"
	oldCheckpoint := ""
	if p.Spread == 0 {
		checkpoint = "fast"
		oldCheckpoint = " FAST"
	}
	if p.conn.Version < 15 {
		return fmt.Sprintf("BASE_BACKUP LABEL 'tidemark %s' PROGRESS%s NOWAIT", p.record.ID, oldCheckpoint)
	}
	return fmt.Sprintf("BASE_BACKUP (LABEL 'tidemark %s', PROGRESS, CHECKPOINT '%s', WAIT false)", p.record.ID, checkpoint)
}

// copy reads each tar stream into the packer, and then the end position.
func (p *protocol) copy(ctx context.Context, to *packer) (position, error) {
	// One watcher for the whole copy costs less than one for each message.
	stop := context.AfterFunc(ctx, func() { _ = p.conn.PG.Conn().Close() })
	defer stop()
	for _, dir := range p.archives {
		if err := p.copyArchive(to, dir); err != nil {
			if m := objectPath.FindStringSubmatch(err.Error()); m != nil {
				return position{}, repositoryError(m[1])
			}
			return position{}, fmt.Errorf("copy the server's files: %w", err)
		}
	}
	if p.lacking != "" {
		return position{}, linkError(p.lacking)
	}
	_ = p.conn.PG.Conn().SetReadDeadline(time.Time{})
	end, err := p.position(ctx)
	for done := false; err == nil && !done; {
		var message pgproto3.BackendMessage
		message, err = p.receive(ctx)
		_, done = message.(*pgproto3.ReadyForQuery)
	}
	// The server finishes the backup before it complains of corrupt pages.
	if pg.Code(err) == codeCorrupt && end.lsn != 0 {
		if len(p.corrupt) == 0 {
			// The server's warnings were in another language, so none was recognised.
			p.corrupt = append([]string{err.Error()}, p.sourceInfo.Warnings...)
		}
		return end, nil
	} else if err != nil {
		return position{}, fmt.Errorf("end the backup: %w", err)
	}
	return end, nil
}

// copyArchive adds the files of the next tar stream, under dir.
func (p *protocol) copyArchive(to *packer, dir repo.Path) error {
	for !p.opened {
		if err := p.advance(); err != nil {
			return err
		}
	}
	p.opened = false
	p.ended = false
	if dir != "" {
		if err := to.addDir(dir); err != nil {
			return err
		}
	}
	files := tar.NewReader(p)
	for {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			_, err = io.Copy(io.Discard, p)
			return err
		} else if err != nil {
			return err
		}
		name := repo.Path(path.Join(string(dir), header.Name))
		// Links are passed over, since the only ones are those to tablespaces.
		switch header.Typeflag {
		case tar.TypeDir:
			err = to.addDir(name)
		case tar.TypeReg:
			err = p.addFile(to, name, header.Size, files)
		}
		if err != nil {
			return err
		}
	}
}

// Read returns the bytes of the current tar stream.
func (p *protocol) Read(buf []byte) (int, error) {
	for len(p.unread) == 0 {
		if p.ended {
			return 0, io.EOF
		}
		if err := p.advance(); err != nil {
			return 0, err
		}
	}
	n := copy(buf, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

// advance takes one message. Up to version 14 each tar stream is a COPY of its
// own. Later there is one COPY, in which each message starts with a type byte.
func (p *protocol) advance() error {
	_ = p.conn.PG.Conn().SetReadDeadline(time.Now().Add(silenceLimit))
	message, err := p.receive(context.Background())
	typed := p.conn.Version >= 15
	switch m := message.(type) {
	case *pgproto3.CopyOutResponse:
		p.opened = !typed
	case *pgproto3.CopyDone:
		p.ended = true
	case *pgproto3.CopyData:
		switch {
		case !typed:
			p.unread = m.Data
		case bytes.HasPrefix(m.Data, []byte("d")):
			p.unread = m.Data[1:]
		case bytes.HasPrefix(m.Data, []byte("n")):
			p.ended = true
			p.opened = true
		}
	case *pgproto3.RowDescription, *pgproto3.ReadyForQuery:
		return errors.New("the server sent fewer archives than it announced")
	}
	if errors.Is(err, io.EOF) {
		// A closed connection must not pass for the end of a tar stream.
		return errors.New("the server closed the connection")
	}
	return err
}

// receive returns the server's next message, or its error.
func (p *protocol) receive(ctx context.Context) (pgproto3.BackendMessage, error) {
	message, err := p.conn.PG.ReceiveMessage(ctx)
	if failure, ok := message.(*pgproto3.ErrorResponse); ok {
		return nil, pgconn.ErrorResponseToPgError(failure)
	}
	return message, err
}

// rows reads one result set.
func (p *protocol) rows(ctx context.Context, columns int) ([][]string, error) {
	var rows [][]string
	for {
		message, err := p.receive(ctx)
		switch m := message.(type) {
		case nil:
			return nil, err
		case *pgproto3.DataRow:
			if len(m.Values) < columns {
				return nil, errors.New("the server's answer has too few columns")
			}
			var row []string
			for _, value := range m.Values {
				row = append(row, string(value))
			}
			rows = append(rows, row)
		case *pgproto3.CommandComplete:
			return rows, nil
		}
	}
}

// position reads a result set with an LSN and a timeline.
func (p *protocol) position(ctx context.Context) (position, error) {
	rows, err := p.rows(ctx, 2)
	if err != nil {
		return position{}, err
	}
	if len(rows) != 1 {
		return position{}, errors.New("the server did not give its position")
	}
	lsn, errLSN := wal.ParseLSN(rows[0][0])
	timeline, errTimeline := strconv.ParseUint(rows[0][1], 10, 32)
	return position{wal.Timeline(timeline), lsn}, errors.Join(errLSN, errTimeline)
}
