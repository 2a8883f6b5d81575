package capture

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// This file finds the mistakes in the configuration that a running server ignores, and
// that would keep it from starting again.

const maxProblems = 20

func (s *session) problemf(format string, args ...any) {
	if len(s.Problems) < maxProblems {
		s.Problems = append(s.Problems, fmt.Sprintf(format, args...))
	}
}

// findProblems fills in Problems, with as many checks as the role's privileges allow.
func (s *session) findProblems(ctx context.Context) {
	s.checkLines()
	if !s.Checked {
		s.checkSyntax()
	}
	if strings.EqualFold(s.atStart("wal_level"), "minimal") && s.atStart("max_wal_senders") != "0" {
		s.problemf("wal_level is to become minimal, and max_wal_senders is not 0")
	}
	if s.superuser {
		s.checkRules(ctx)
		s.checkLibraries(ctx)
		s.checkTLS(ctx)
	}
}

// atStart is the value that a setting will have after a restart.
func (s *session) atStart(name string) string {
	for _, w := range slices.Backward(s.written) {
		if w.name == name && s.running[name].source != "command line" {
			return w.value
		}
	}
	return s.running[name].value
}

// checkLines reports the errors in pg_file_settings, but for the values that only await a
// restart.
func (s *session) checkLines() {
	for _, w := range s.written {
		switch {
		// An error without a file is about a line that has been removed.
		case w.problem == "", w.file == "":
		case w.name == "":
			s.problemf("%s, line %s: %s", w.file, w.line, w.problem)
		case !s.running[w.name].awaitsRestart:
			s.problemf("%s, line %s: %s: %s", w.file, w.line, w.name, w.problem)
		}
	}
}

// checkSyntax parses the two main files itself, for a role that may not see pg_file_settings.
func (s *session) checkSyntax() {
	if s.files == nil {
		return
	}
	for _, file := range []string{s.pathOf("config_file"), s.resolve(pgconf.AutoFile)} {
		text, _ := s.files.ReadFile(file)
		for _, line := range pgconf.Unreadable(file, string(text)) {
			s.problemf("%s, line %d: syntax error", file, line.Number)
		}
	}
}

// checkRules reports the lines of pg_hba.conf that the server cannot parse, and a file with no
// rule.
func (s *session) checkRules(ctx context.Context) {
	// A rule that has a type has been understood, and its error is only a warning.
	rows, err := s.db.Query(ctx, `SELECT line_number, error FROM pg_hba_file_rules WHERE error IS NOT NULL AND type IS NULL`)
	if err != nil && ctx.Err() == nil {
		s.problemf("%s: %v", s.pathOf("hba_file"), err)
	}
	for _, row := range rows {
		s.problemf("%s, line %s: %s", s.pathOf("hba_file"), row[0], row[1])
	}
	if len(s.HBA) > 0 && pgconf.HasNoRule(string(s.HBA)) {
		s.problemf("%s has no rule", s.pathOf("hba_file"))
	}
}

// checkLibraries reports the libraries that are to be preloaded and are not installed.
func (s *session) checkLibraries(ctx context.Context) {
	search := pgconf.LibraryPath{Search: s.atStart("dynamic_library_path")}
	for _, setting := range pgconf.Preloads {
		for _, library := range pgconf.SplitList(s.atStart(setting)) {
			if search.LibDir == "" {
				row, err := s.db.Row(ctx, `SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'`)
				if err != nil {
					return
				}
				search.LibDir = row[0]
			}
			if !slices.ContainsFunc(search.Candidates(setting, library), func(file string) bool { return s.exists(ctx, file) }) {
				s.problemf("%s lists %s, which is not installed", setting, library)
			}
		}
	}
}

// checkTLS reports the files that the TLS settings name and that do not exist.
func (s *session) checkTLS(ctx context.Context) {
	if !pgconf.On(s.atStart("ssl")) {
		return
	}
	for _, setting := range []string{"ssl_cert_file", "ssl_key_file", "ssl_ca_file", "ssl_crl_file", "ssl_dh_params_file"} {
		if file := s.atStart(setting); file != "" && !s.exists(ctx, file) {
			s.problemf("%s is %s, which does not exist", setting, file)
		}
	}
}

// exists reports whether the server has a file. If the query fails, the file is taken to
// exist.
func (s *session) exists(ctx context.Context, file string) bool {
	row, err := s.db.Row(ctx, `SELECT (pg_stat_file($1, true)).size IS NOT NULL`, file)
	return err != nil || row[0] == "t"
}
