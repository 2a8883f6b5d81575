package doctor

import (
	"context"

	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/capture"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// checkConfiguration looks for mistakes that the running server ignores, and would not start
// with.
func (e *checker) checkConfiguration(ctx context.Context, conn *pg.Conn) {
	const check = "configuration"
	// The error is ignored here, since checkPrivileges reports it.
	look, _ := capture.Configuration(ctx, conn.Host, conn.System)
	for _, problem := range look.Problems {
		e.report(Failure, check, "the server would not start again: "+problem, "correct that, and reload the server")
	}
	switch {
	case len(look.Problems) > 0:
	case look.Checked:
		e.ok(check, "the server finds no mistake in its files")
	default:
		e.ok(check, "it is not all checked, since the role may not read pg_file_settings")
	}
}

// checkFiles looks for what a backup would lack, or fail on.
func (e *checker) checkFiles(ctx context.Context, conn *pg.Conn) {
	const (
		check = "data directory"
		fix   = "move that out of the data directory, or let the server's user read it"
	)
	warnings, err := basebackup.Rehearse(ctx, conn)
	if err != nil {
		e.explain(Failure, check, err, fix)
	}
	for _, warning := range warnings {
		e.report(Warning, check, warning, "if a recovered server needs it, make it a plain file that the server's user can read")
	}
}
