package basebackup

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// capture reads as much of the server's configuration as the role may. Debian
// keeps all of it outside the data directory, and containers pass some on the
// command line. The error says what was out of reach.
func capture(ctx context.Context, conn *pg.Conn) (pgconf.Captured, error) {
	var c pgconf.Captured
	db, err := conn.Host.SQL(ctx, "")
	if err != nil {
		return c, err
	}
	defer db.Close()
	places, placesErr := db.Row(ctx, `SELECT current_setting('data_directory'), current_setting('hba_file'),
		current_setting('ident_file'), current_setting('ssl_ca_file'), current_setting('ssl_crl_file')`)
	dataDir := ""
	if placesErr == nil {
		dataDir = places[0]
	}
	if c.Settings, err = captureSettings(ctx, db, dataDir); err != nil || placesErr != nil {
		return c, cmp.Or(err, placesErr)
	}

	var files pgconf.Files = serverFiles{ctx, db}
	if _, err := files.ReadFile(places[1]); err != nil && holdsSystem(dataDir, conn.System) {
		files = pgconf.LocalFiles{Open: os.Open}
	}
	hba, errHBA := pgconf.FlattenAuth(files, places[1])
	ident, _ := pgconf.FlattenAuth(files, places[2]) // without it, fewer get in
	c.HBA, c.Ident = []byte(hba), []byte(ident)
	for i, to := range []*[]byte{&c.CA, &c.CRL} {
		if file := places[3+i]; path.IsAbs(file) {
			*to, _ = files.ReadFile(file)
		}
	}
	return c, errHBA
}

// Abilities says why a backup could not capture the configuration, and why it
// could not read the files directly. Either is nil if it could.
func Abilities(ctx context.Context, conn *pg.Conn) (configuration, direct error) {
	_, configuration = capture(ctx, conn)
	d, direct := (&job{conn: conn}).openDirect(ctx)
	if direct == nil {
		d.db.Close()
	}
	return configuration, direct
}

func captureSettings(ctx context.Context, db *pg.SQL, dataDir string) ([]pgconf.Setting, error) {
	// The files have the settings that this session overrides, and those of
	// libraries that are not loaded. Few roles may see them.
	rows, _ := db.Query(ctx, `SELECT name, setting, sourcefile FROM pg_file_settings WHERE applied ORDER BY seqno`)
	running, err := db.Query(ctx, `SELECT name, setting, CASE source WHEN 'command line' THEN source ELSE sourcefile END
		FROM pg_settings WHERE source IN ('configuration file', 'command line') ORDER BY name`)
	if err != nil {
		return nil, err
	}
	var settings []pgconf.Setting
	for _, row := range append(rows, running...) {
		s := pgconf.Setting{Name: strings.ToLower(row[0]), Value: row[1], Outside: row[2] != "" && !strings.HasPrefix(row[2], dataDir+"/")}
		switch at := slices.IndexFunc(settings, func(o pgconf.Setting) bool { return o.Name == s.Name }); {
		case pgconf.Reaches(s.Name):
		case at < 0:
			settings = append(settings, s)
		case row[2] == "command line":
			settings[at] = s
		}
	}
	return settings, nil
}

// holdsSystem reports whether a local directory is a cluster with the identifier.
func holdsSystem(dir string, id wal.SystemID) bool {
	found, err := pg.ReadSystemID(dir)
	return err == nil && found == id
}

// serverFiles reads files through the server.
type serverFiles struct {
	ctx context.Context //nolint:containedctx // adapts to an interface that has none
	db  *pg.SQL
}

func (s serverFiles) ReadFile(path string) ([]byte, error) {
	row, err := s.db.Row(s.ctx, `SELECT encode(pg_read_binary_file($1), 'hex')`, path)
	if pg.Code(err) == "58P01" {
		return nil, errors.Join(err, fs.ErrNotExist)
	} else if err != nil {
		return nil, err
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
