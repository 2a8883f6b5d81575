package capture

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// runningSetting is a row of pg_settings.
type runningSetting struct {
	value, source, file string
	awaitsRestart       bool
}

// fileSetting is a row of pg_file_settings.
type fileSetting struct {
	name, value, file, line, problem string
	applied                          bool
}

// readSettings reads the settings in force and, if the role may, the lines of the files.
func (s *session) readSettings(ctx context.Context) error {
	// The files have the settings that this session overrides, and those of libraries
	// that are not loaded. They are read first, since that sets pending_restart.
	var written []fileSetting
	if s.seesFileSettings {
		rows, err := s.db.Query(ctx, `SELECT lower(name), setting, sourcefile, sourceline, error, applied FROM pg_file_settings ORDER BY seqno`)
		s.Checked = err == nil
		for _, row := range rows {
			written = append(written, fileSetting{row[0], row[1], row[2], row[3], row[4], row[5] == "t"})
		}
	}
	// With a mistake in the syntax or in a name, the server applies no line at all.
	filesApply := slices.ContainsFunc(written, func(w fileSetting) bool { return w.applied })
	if err := s.readRunning(ctx, filesApply); err != nil {
		return err
	}
	s.mergeSettings(written, filesApply)
	return nil
}

// mergeSettings works out the configuration from the running settings and the files' lines.
// A line that applies overrides the running value, and the command line overrides both.
func (s *session) mergeSettings(written []fileSetting, filesApply bool) {
	switch {
	case filesApply:
		s.Reach = pgconf.AllFiles
	case s.running["data_directory"].value != "":
		s.Reach = pgconf.AllSettings
	default:
		s.Reach = pgconf.PublicSettings
	}

	settings := map[string]pgconf.Setting{}
	for name, r := range s.running {
		if r.source == "configuration file" {
			settings[name] = s.setting(name, r.value, r.file)
		}
	}
	for _, w := range written {
		if w.applied {
			settings[w.name] = s.setting(w.name, w.value, w.file)
		}
	}
	for name, r := range s.running {
		if r.source == "command line" {
			settings[name] = pgconf.Setting{Name: name, Value: r.value, Outside: true}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		if !pgconf.ConnectsOut(name) {
			s.Settings = append(s.Settings, settings[name])
		}
	}
	s.written = written
}

// setting describes a setting that comes from a file.
func (s *session) setting(name, value, file string) pgconf.Setting {
	inside := strings.HasPrefix(file, s.running["data_directory"].value+"/")
	return pgconf.Setting{Name: name, Value: value, Outside: file != "" && !inside, Auto: path.Base(file) == pgconf.AutoFile}
}

// readRunning reads pg_settings. Unless the files tell of the settings that Tidemark's
// sessions override, it does so in a session that overrides none.
func (s *session) readRunning(ctx context.Context, filesApply bool) error {
	// That session has the role's search_path, so the query names its schema.
	const query = `SELECT name, setting, source, sourcefile, pending_restart FROM pg_catalog.pg_settings`
	var rows [][]string
	if !filesApply {
		rows = plainQuery(ctx, s.host, query)
	}
	if rows == nil {
		var err error
		if rows, err = s.db.Query(ctx, query); err != nil {
			return err
		}
	}
	s.running = map[string]runningSetting{}
	for _, row := range rows {
		s.running[strings.ToLower(row[0])] = runningSetting{value: row[1], source: row[2], file: row[3], awaitsRestart: row[4] == "t"}
	}
	return nil
}

// plainQuery runs a query in a session that overrides no setting. It returns nil if the query
// fails, as it may by a role's statement_timeout.
func plainQuery(ctx context.Context, host pg.Host, query string) [][]string {
	db, err := host.PlainSQL(ctx)
	if err != nil {
		return nil
	}
	defer db.Close()
	rows, err := db.Query(ctx, query)
	if err != nil {
		return nil
	}
	return rows
}
