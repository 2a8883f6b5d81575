package capture

import (
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strconv"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// chooseFiles returns a way to read the server's files: through the server if the role may, or
// else directly if the data directory on this host is the server's. It returns nil if there is
// none.
func (s *session) chooseFiles(ctx context.Context, system wal.SystemID) pgconf.Files {
	hba := s.pathOf("hba_file")
	if hba == "" {
		return nil
	}
	remote := serverFiles{ctx, s.db}
	if s.superuser {
		return remote
	}
	if s.readsFiles {
		if _, err := remote.ReadFile(hba); err == nil {
			return remote
		}
	}
	if id, err := pg.ReadSystemID(s.pathOf("data_directory")); err == nil && id == system {
		return pgconf.LocalFiles{Open: os.Open}
	}
	return nil
}

// revocationName is how OpenSSL names a revocation list in a directory of them.
var revocationName = regexp.MustCompile(`^[0-9a-f]{8}\.r\d+$`)

// readRevocations returns a directory's revocation lists. It returns nil if any cannot be
// read, or if together they are too large.
func readRevocations(files pgconf.Files, dir string) map[string][]byte {
	names, err := files.ReadDir(dir)
	if err != nil {
		return nil
	}
	lists := map[string][]byte{}
	size := 0
	for _, name := range names {
		if !revocationName.MatchString(name) {
			continue
		}
		lists[name], err = files.ReadFile(path.Join(dir, name))
		size += len(lists[name])
		if err != nil || size > pgconf.MaxFile {
			return nil
		}
	}
	return lists
}

// serverFiles reads files through the server.
type serverFiles struct {
	ctx context.Context //nolint:containedctx // adapts to an interface that has none
	db  *pg.SQL
}

func (s serverFiles) ReadFile(path string) ([]byte, error) {
	row, err := s.db.Row(s.ctx, `SELECT encode(pg_read_binary_file($1, 0, $2), 'hex')`, path, strconv.Itoa(pgconf.MaxFile+1))
	switch {
	case pg.Code(err) == "58P01":
		return nil, errors.Join(err, fs.ErrNotExist)
	case err != nil:
		return nil, err
	case len(row[0]) > 2*pgconf.MaxFile:
		return nil, smallfile.TooLarge(path, pgconf.MaxFile)
	}
	return hex.DecodeString(row[0])
}

func (s serverFiles) ReadDir(path string) ([]string, error) {
	rows, err := s.db.Query(s.ctx, `SELECT pg_ls_dir($1)`, path)
	var names []string
	for _, row := range rows {
		names = append(names, row[0])
	}
	return names, err
}
