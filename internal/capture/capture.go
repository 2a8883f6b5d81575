// Package capture reads from a running server what its data directory may not have:
// the configuration in force, and what the server needs of its host.
package capture

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ErrNoLook is in the error for a server of which nothing could be captured.
var ErrNoLook = errors.New("cannot read the server's settings")

// Look is the configuration at one moment.
type Look struct {
	pgconf.Captured
	// Time is when the configuration was read, on the server's clock.
	Time time.Time

	// Partial says what was out of the role's reach, if anything was.
	Partial error
	// Checked is set if the role could search the files for Problems.
	Checked bool
}

// session holds the state of one reading of the configuration.
type session struct {
	Look
	host pg.Host
	db   *pg.SQL

	// These say what the role may read. Asking for more would put errors in the server's log.
	seesFileSettings, readsFiles, superuser bool

	// written has the lines of the configuration files, in the order in which the server reads
	// them.
	written []fileSetting
	// running has the settings in force, by their names in lower case.
	running map[string]runningSetting
	// files is nil if the server's files are out of reach.
	files pgconf.Files
}

// Configuration reads as much of a server's configuration as the role may. Debian keeps
// all of it outside the data directory, and containers pass some on the command line.
func Configuration(ctx context.Context, host pg.Host, system wal.SystemID) (Look, error) {
	db, err := host.SQL(ctx, "")
	if err != nil {
		return Look{}, fmt.Errorf("%w: %w", ErrNoLook, err)
	}
	defer db.Close()
	s := &session{host: host, db: db}
	for _, step := range []func(context.Context) error{s.begin, s.readSettings, s.readSlots, s.readLocales} {
		if err := step(ctx); err != nil {
			return Look{}, fmt.Errorf("%w: %w", ErrNoLook, err)
		}
	}
	s.files = s.chooseFiles(ctx, system)
	s.Partial = s.readAccess()
	s.findProblems(ctx)
	return s.Look, context.Cause(ctx)
}

// begin reads the server's time, and finds out what the role may read.
func (s *session) begin(ctx context.Context) error {
	row, err := s.db.Row(ctx, `SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::int8, (extract(epoch FROM pg_conf_load_time()) * 1e6)::int8,
		has_table_privilege('pg_file_settings', 'SELECT') AND has_function_privilege('pg_show_all_file_settings()', 'EXECUTE'),
		has_function_privilege('pg_read_binary_file(text, int8, int8)', 'EXECUTE'), current_setting('is_superuser')`)
	if err != nil {
		return err
	}
	s.Time = microseconds(row[0])
	s.Loaded = microseconds(row[1])
	s.seesFileSettings = row[2] == "t"
	s.readsFiles = row[3] == "t"
	s.superuser = row[4] == "on"
	return nil
}

func microseconds(text string) time.Time {
	n, _ := strconv.ParseInt(text, 10, 64)
	return time.UnixMicro(n).UTC()
}

func (s *session) readSlots(ctx context.Context) error {
	rows, err := s.db.Query(ctx, `SELECT slot_name, slot_type FROM pg_replication_slots WHERE NOT temporary AND slot_name NOT LIKE 'tidemark\_%' ORDER BY 1`)
	for _, row := range rows {
		s.Slots = append(s.Slots, pgconf.Slot{Name: row[0], Logical: row[1] == "logical"})
	}
	return ignoreDenied(err)
}

func (s *session) readLocales(ctx context.Context) error {
	rows, err := s.db.Query(ctx, `SELECT DISTINCT unnest(ARRAY[datcollate::text, datctype::text]) COLLATE "C" FROM pg_database ORDER BY 1`)
	for _, row := range rows {
		s.Locales = append(s.Locales, row[0])
	}
	return ignoreDenied(err)
}

// ignoreDenied turns a lack of privilege into no error.
func ignoreDenied(err error) error {
	if pg.Code(err) == "42501" {
		return nil
	}
	return err
}

// pathOf returns the absolute path of the file that a setting names, or "" if it names none.
func (s *session) pathOf(setting string) string {
	return s.resolve(s.running[setting].value)
}

// resolve makes a path that is relative to the data directory absolute.
func (s *session) resolve(file string) string {
	if file == "" || path.IsAbs(file) {
		return file
	}
	return path.Join(s.running["data_directory"].value, file)
}

// readAccess reads the files that decide who gets in.
func (s *session) readAccess() error {
	if s.pathOf("hba_file") == "" {
		return errors.New("the role lacks pg_read_all_settings")
	}
	if s.files == nil {
		return fmt.Errorf("neither the role nor this user can read %s", s.pathOf("hba_file"))
	}
	hba, errHBA := pgconf.FlattenAuth(s.files, s.pathOf("hba_file"))
	// An unreadable pg_ident.conf is no error, since without it fewer users get in, and never
	// more.
	ident, _ := pgconf.FlattenAuth(s.files, s.pathOf("ident_file"))
	if errHBA == nil {
		// An empty file is kept as one empty line, so that it differs from none having been
		// captured.
		s.HBA = []byte(cmp.Or(hba, "\n"))
		s.Ident = []byte(ident)
	}
	if file := s.pathOf("ssl_ca_file"); file != "" {
		s.CA, _ = s.files.ReadFile(file)
	}
	if file := s.pathOf("ssl_crl_file"); file != "" {
		s.CRL, _ = s.files.ReadFile(file)
	}
	if dir := s.pathOf("ssl_crl_dir"); dir != "" {
		s.CRLDir = readRevocations(s.files, dir)
	}
	return errHBA
}
